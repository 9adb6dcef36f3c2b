//! What the two ends of a subscription agree on beyond the letter of RFC 9437.
//! `docs/conformance.md` gives the reasons.

use waypost_wire::{Action, Address, EidPrefix, InstanceId, MapRequest, Nonce, Record};

/// The furthest that one nonce of a subscription may be ahead of the last. Without a bound, a
/// Map-Notify meant for another subscription would pass for newer half of the time.
pub(crate) const MAX_STEP: u64 = 1 << 24;

pub(crate) fn follows(nonce: Nonce, last: Nonce) -> bool {
    (1..=MAX_STEP).contains(&nonce.steps_after(last))
}

/// Unsubscribing from this prefix asks a Map-Server to drop all its stale state for the xTR.
pub(crate) fn everything() -> EidPrefix {
    EidPrefix::new(InstanceId(0), ipnet::IpNet::default())
}

/// The source EID by which an ITR says that it holds all of `scope` and only wants to go on. No
/// packet causes it, since that packet's source would be its destination.
pub(crate) fn holding_mark(scope: EidPrefix) -> Address {
    scope.first().into()
}

pub(crate) fn is_held(request: &MapRequest, scope: EidPrefix) -> bool {
    request.source_eid.eid() == Some(scope.first())
}

/// A record that says "ask about what is in here". For the scope itself it opens a transfer; for
/// a prefix inside, it marks a hole that the subscription does not serve.
pub(crate) fn is_referral(record: &Record) -> bool {
    let negative = record.locators.is_empty() && record.ttl_minutes > 0;
    negative && record.action == Action::SendMapRequest
}
