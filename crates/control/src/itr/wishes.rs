//! Standing subscriptions, which outlast idleness and refusal, and the operator's commands.

use std::collections::BTreeSet;

use waypost_map_cache::Moment;
use waypost_wire::EidPrefix;

use super::Itr;
use super::holding::Failure;
use super::queries::Kind;
use crate::context::Context;
use crate::prefix_map::PrefixMap;
use crate::{Command, Event, Reject};

/// The most standing subscriptions that commands and delegations can add.
const MAX_WISHES: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    Configuration,
    Command,
    /// A standing subscription has a hole here, which another Map-Server fills.
    Delegation,
}

pub(super) struct Wish {
    pub reason: Reason,
    pub failure: Option<Failure>,
}

#[derive(Default)]
pub(super) struct Wishes {
    pub prefixes: PrefixMap<Wish>,
    /// What the operator has unsubscribed from inside a wider subscription.
    carved: BTreeSet<EidPrefix>,
    pursue_at: Option<Moment>,
}

impl Wishes {
    pub fn contains(&self, prefix: EidPrefix) -> bool {
        self.prefixes.contains_key(&prefix)
    }

    /// Whether a holding of `scope` serves a wish.
    pub fn pins(&self, scope: EidPrefix) -> bool {
        self.prefixes.within(scope).next().is_some()
    }

    pub fn granted(&mut self, scope: EidPrefix) {
        let inside: Vec<EidPrefix> = self.prefixes.within(scope).map(|(p, _)| p).collect();
        for prefix in inside {
            self.set_failure(prefix, None);
        }
    }

    pub fn failed(&mut self, prefix: EidPrefix, failure: Failure) {
        self.set_failure(prefix, Some(failure));
    }

    pub fn hole_closed(&mut self, hole: EidPrefix) {
        if self
            .prefixes
            .get(&hole)
            .is_some_and(|wish| wish.reason == Reason::Delegation)
        {
            self.prefixes.remove(&hole);
        }
    }

    pub fn is_carved(&self, prefix: EidPrefix) -> bool {
        self.carved.contains(&prefix)
    }

    pub fn carved_inside(&self, scope: EidPrefix) -> Vec<EidPrefix> {
        let from_scope = self.carved.range(scope..).copied();
        from_scope
            .take_while(|hole| scope.covers(*hole))
            .filter(|hole| *hole != scope)
            .collect()
    }

    pub fn forget_carves(&mut self, scope: EidPrefix) {
        self.carved.retain(|hole| !scope.covers(*hole));
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.pursue_at
    }

    fn set_failure(&mut self, prefix: EidPrefix, failure: Option<Failure>) {
        if let Some(wish) = self.prefixes.get_mut(&prefix) {
            wish.failure = failure;
        }
    }
}

impl Itr {
    pub fn command(&mut self, command: Command, cx: &mut Context) {
        match command {
            Command::Subscribe(prefix) => {
                // Under a single nonce, no subscription can lie in another's hole.
                let single = !self.policy().subscriptions_nest();
                self.wishes
                    .carved
                    .retain(|hole| *hole != prefix && !(single && hole.covers(prefix)));
                self.wish(prefix, Reason::Command, cx);
            }
            Command::Unsubscribe(prefix) => self.unsubscribe(prefix, cx),
            Command::Lookup(prefix) => self.ask(prefix, Kind::Plain, cx),
            Command::Clear(prefix) => self.forget(prefix, cx),
        }
    }

    pub(super) fn configure_wishes(&mut self, cx: &mut Context) {
        let wanted: BTreeSet<EidPrefix> = self.settings.subscribe.iter().copied().collect();
        let dropped = (self.wishes.prefixes.iter()).filter(|(prefix, wish)| {
            wish.reason == Reason::Configuration && !wanted.contains(prefix)
        });
        let dropped: Vec<EidPrefix> = dropped.map(|(prefix, _)| *prefix).collect();
        for &prefix in &dropped {
            self.wishes.prefixes.remove(&prefix);
        }
        for prefix in wanted {
            self.wishes.prefixes.insert(
                prefix,
                Wish {
                    reason: Reason::Configuration,
                    failure: None,
                },
            );
        }
        // Traffic keeps what it uses, for as long as it does.
        for prefix in dropped {
            if let Some(scope) = self
                .holdings
                .serving(prefix)
                .filter(|&scope| !self.wishes.pins(scope))
                && !self.cache.take_used(scope)
            {
                self.give_up(scope, cx);
            }
        }
        self.pursue_wishes(cx);
    }

    /// A standing subscription wants the parts that other Map-Servers serve, too.
    pub(super) fn wish_for_hole(&mut self, scope: EidPrefix, hole: EidPrefix, cx: &mut Context) {
        let wanted = self
            .wishes
            .prefixes
            .covering(hole)
            .any(|(wish, _)| scope.covers(wish));
        if wanted && !self.wishes.contains(hole) && !self.wishes.is_carved(hole) {
            self.wish(hole, Reason::Delegation, cx);
        }
    }

    pub(super) fn pursue_due_wishes(&mut self, cx: &mut Context) {
        if self.wishes.pursue_at.is_some_and(|at| at <= cx.now) {
            self.pursue_wishes(cx);
        }
    }

    pub(super) fn pursue_wishes(&mut self, cx: &mut Context) {
        let prefixes: Vec<EidPrefix> = self.wishes.prefixes.keys().copied().collect();
        self.wishes.pursue_at =
            (!prefixes.is_empty()).then(|| cx.now + self.settings.refresh_interval);
        prefixes
            .into_iter()
            .for_each(|prefix| self.pursue(prefix, cx));
    }

    /// These were waiting for a wider one, which has failed.
    pub(super) fn pursue_wishes_inside(&mut self, failed: EidPrefix, cx: &mut Context) {
        let inside: Vec<EidPrefix> = self
            .wishes
            .prefixes
            .inside(failed)
            .map(|(p, _)| p)
            .collect();
        inside
            .into_iter()
            .for_each(|prefix| self.pursue(prefix, cx));
    }

    fn wish(&mut self, prefix: EidPrefix, reason: Reason, cx: &mut Context) {
        if self.wishes.prefixes.len() >= MAX_WISHES {
            return cx.counters.reject(Reject::SubscriptionsFull);
        }
        if self
            .wishes
            .prefixes
            .get(&prefix)
            .is_none_or(|wish| wish.reason == Reason::Delegation)
        {
            self.wishes.prefixes.insert(
                prefix,
                Wish {
                    reason,
                    failure: None,
                },
            );
        }
        self.wishes
            .pursue_at
            .get_or_insert(cx.now + self.settings.refresh_interval);
        self.pursue(prefix, cx);
    }

    fn pursue(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let in_hole = self.holdings.subscription_around(prefix).is_some();
        let pending = |(wider, wish): (EidPrefix, &Wish)| wider != prefix && wish.failure.is_none();
        let waits = !in_hole && self.wishes.prefixes.covering(prefix).any(pending);
        if self.holdings.serving(prefix).is_none() && !waits {
            self.ask(prefix, Kind::Subscribe, cx);
        }
    }

    fn unsubscribe(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let wished = self.wishes.prefixes.remove(&prefix).is_some();
        if self.queries.kind(prefix) == Some(Kind::Subscribe) {
            self.finish_query(prefix, cx);
        }
        let own = self
            .holdings
            .serving(prefix)
            .filter(|&scope| scope == prefix || (wished && !self.wishes.pins(scope)));
        if let Some(scope) = own {
            self.give_up(scope, cx);
        }
        let around = self
            .holdings
            .subscription_around(prefix)
            .map(|(scope, _)| scope);
        if around.is_some() && self.wishes.carved.len() >= MAX_WISHES {
            cx.counters.reject(Reject::SubscriptionsFull);
        } else if let Some(scope) = around {
            self.wishes.forget_carves(prefix);
            self.wishes.carved.insert(prefix);
            self.open_hole(scope, prefix, cx);
            self.ask(prefix, Kind::Unsubscribe, cx);
        } else if own.is_none() {
            cx.event(Event::Unsubscribed { prefix });
        }
        self.pursue_wishes_inside(prefix, cx);
    }
}
