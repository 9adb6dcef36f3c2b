//! What the operator wants: standing subscriptions, which outlast idleness and refusal, and
//! prefixes that are carved out of wider subscriptions.

use std::collections::BTreeSet;
use std::ops::Deref;

use waypost_wire::EidPrefix;

use crate::itr::failure::Failure;
use crate::prefix_map::PrefixMap;

/// The most standing subscriptions that commands and delegations can add, and the most carve-outs.
const MAX_PREFIXES: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::itr) enum Reason {
    Configuration,
    Command,
    /// A wider standing subscription excludes the prefix, because another Map-Server serves it.
    Delegation,
}

#[derive(Clone, Copy)]
pub(in crate::itr) struct StandingSubscription {
    pub reason: Reason,
    /// Why the last try gave no subscription.
    pub failure: Option<Failure>,
}

/// The standing subscriptions can be read as a [`PrefixMap`].
#[derive(Default)]
pub(in crate::itr) struct Standing {
    prefixes: PrefixMap<StandingSubscription>,
    carved_out: BTreeSet<EidPrefix>,
}

impl Deref for Standing {
    type Target = PrefixMap<StandingSubscription>;

    fn deref(&self) -> &Self::Target {
        &self.prefixes
    }
}

impl Standing {
    /// Returns the prefixes that are no longer configured.
    pub fn configure(&mut self, wanted: &[EidPrefix]) -> Vec<EidPrefix> {
        let wanted: BTreeSet<EidPrefix> = wanted.iter().copied().collect();
        let configured = self
            .iter()
            .filter(|(_, one)| one.reason == Reason::Configuration);
        let dropped = configured
            .map(|(prefix, _)| *prefix)
            .filter(|prefix| !wanted.contains(prefix));
        let dropped: Vec<EidPrefix> = dropped.collect();
        for prefix in &dropped {
            self.prefixes.remove(prefix);
        }
        for prefix in wanted {
            self.set(prefix, Reason::Configuration);
        }
        dropped
    }

    /// False if there is no room.
    pub fn add(&mut self, prefix: EidPrefix, reason: Reason) -> bool {
        let fits = self.len() < MAX_PREFIXES;
        if fits
            && self
                .get(&prefix)
                .is_none_or(|one| one.reason == Reason::Delegation)
        {
            self.set(prefix, reason);
        }
        fits
    }

    pub fn remove(&mut self, prefix: EidPrefix) -> bool {
        self.prefixes.remove(&prefix).is_some()
    }

    pub fn remove_delegation(&mut self, prefix: EidPrefix) {
        if self
            .get(&prefix)
            .is_some_and(|one| one.reason == Reason::Delegation)
        {
            self.remove(prefix);
        }
    }

    /// Whether `scope` must be kept because a standing subscription lies in it.
    pub fn needs(&self, scope: EidPrefix) -> bool {
        self.within(scope).next().is_some()
    }

    /// Whether a wider standing subscription, which would serve `prefix` too, may yet succeed.
    pub fn waits_for_wider(&self, prefix: EidPrefix) -> bool {
        (self.covering(prefix)).any(|(wider, one)| wider != prefix && one.failure.is_none())
    }

    pub fn set_failure(&mut self, prefix: EidPrefix, failure: Option<Failure>) {
        if let Some(one) = self.prefixes.get_mut(&prefix) {
            one.failure = failure;
        }
    }

    pub fn clear_failures(&mut self, scope: EidPrefix) {
        let inside: Vec<EidPrefix> = self.within(scope).map(|(prefix, _)| prefix).collect();
        for prefix in inside {
            self.set_failure(prefix, None);
        }
    }

    /// Carves out `prefix` in place of any carve-outs inside it. False if there is no room.
    pub fn carve_out(&mut self, prefix: EidPrefix) -> bool {
        let fits = self.carved_out.len() < MAX_PREFIXES;
        if fits {
            self.remove_carve_outs(|inner| prefix.covers(inner));
            self.carved_out.insert(prefix);
        }
        fits
    }

    pub fn remove_carve_outs(&mut self, picked: impl Fn(EidPrefix) -> bool) {
        self.carved_out.retain(|&prefix| !picked(prefix));
    }

    pub fn is_carved_out(&self, prefix: EidPrefix) -> bool {
        self.carved_out.contains(&prefix)
    }

    pub fn carve_outs_inside(&self, scope: EidPrefix) -> Vec<EidPrefix> {
        let within =
            (self.carved_out.range(scope..).copied()).take_while(|&prefix| scope.covers(prefix));
        within.filter(|&prefix| prefix != scope).collect()
    }

    fn set(&mut self, prefix: EidPrefix, reason: Reason) {
        let failure = None;
        self.prefixes
            .insert(prefix, StandingSubscription { reason, failure });
    }
}
