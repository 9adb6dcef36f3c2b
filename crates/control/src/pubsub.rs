//! What the two ends of a subscription agree on beyond the letter of RFC 9437.
//! `docs/conformance.md` gives the reasons.

use std::time::Duration;

use waypost_wire::{Action, Eid, EidPrefix, InstanceId, Nonce, Record};

/// The furthest that one nonce of a subscription may be ahead of the last. Without a bound, a
/// Map-Notify meant for another subscription would pass for newer half of the time.
pub(crate) const MAX_STEP: u64 = 1 << 24;

/// How long an ITR takes an answer to a request. It outlasts a Map-Server's retransmissions of a
/// confirmation (RFC 9301 §5.7).
pub(crate) const REQUEST_LIFETIME: Duration = Duration::from_secs(60);

pub(crate) fn follows(nonce: Nonce, last: Nonce) -> bool {
    (1..=MAX_STEP).contains(&nonce.steps_after(last))
}

/// Unsubscribing from this prefix asks a Map-Server to drop all its stale state for the xTR.
pub(crate) fn everything() -> EidPrefix {
    EidPrefix::new(InstanceId(0), ipnet::IpNet::default())
}

/// What an ITR says that it holds of the prefix that it asks for. It says so in the source EID,
/// with one of the prefix's own addresses, which no packet that missed would have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Held {
    Nothing,
    /// It only wants to go on.
    All,
    /// It forwards by what it has, but wants to be told all of it again.
    InDoubt,
}

impl Held {
    pub fn read(source: Option<Eid>, scope: EidPrefix) -> Self {
        let mut marked = [Self::All, Self::InDoubt].into_iter();
        marked
            .find(|held| held.mark(scope) == source)
            .unwrap_or(Self::Nothing)
    }

    pub fn mark(self, scope: EidPrefix) -> Option<Eid> {
        match self {
            Self::Nothing => None,
            Self::All => Some(scope.first()),
            Self::InDoubt => Some(scope.last()),
        }
    }
}

/// A record that says "ask about what is in here". For the scope itself it opens a transfer; for
/// a prefix inside, it marks a hole that the subscription does not serve.
pub(crate) fn is_referral(record: &Record) -> bool {
    let negative = record.locators.is_empty() && record.ttl_minutes > 0;
    negative && record.action == Action::SendMapRequest
}
