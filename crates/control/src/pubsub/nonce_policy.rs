//! How nonces are counted. RFC 9437 §5 has a sequence for each prefix, or by configuration a single
//! one for each xTR. Requests and publications draw from the same sequence.

use std::time::Duration;

use waypost_wire::{EidPrefix, Nonce};

/// The furthest that one nonce of a subscription may be ahead of the last. Without a bound, a
/// Map-Notify meant for another subscription would pass for newer half of the time.
pub(crate) const MAX_STEP: u64 = 1 << 24;

/// How long an ITR takes an answer to a request. It outlasts a Map-Server's retransmissions of a
/// confirmation (RFC 9301 §5.7).
pub(crate) const REQUEST_LIFETIME: Duration = Duration::from_secs(60);

/// Whether `nonce` comes after `last` in the same sequence.
pub(crate) fn follows(nonce: Nonce, last: Nonce) -> bool {
    (1..=MAX_STEP).contains(&nonce.steps_after(last))
}

/// The policy that the `single-nonce` setting selects. Nothing else interprets that setting.
pub(crate) fn nonce_policy(single_nonce: bool) -> &'static dyn NoncePolicy {
    if single_nonce {
        &SingleNonce
    } else {
        &NoncePerPrefix
    }
}

/// Everything in which the two ways of counting differ. Both ends must use the same one.
pub(crate) trait NoncePolicy: Sync {
    /// Whether one subscription of an xTR may lie inside another. If not, a request inside a
    /// subscription joins it, and a wider subscription replaces those inside.
    fn subscriptions_nest(&self) -> bool;

    /// Whether a Map-Notify's nonce tells which subscription it belongs to. If not, only its
    /// prefixes do, and any publication may have the nonce of any request that added one.
    fn nonce_names_subscription(&self) -> bool;

    /// The prefix whose sequence a request for `prefix` continues. `None` for the xTR's only one.
    fn sequence_prefix(&self, prefix: EidPrefix) -> Option<EidPrefix>;
}

/// Each subscription has its own sequence, far from every other's.
struct NoncePerPrefix;

impl NoncePolicy for NoncePerPrefix {
    fn subscriptions_nest(&self) -> bool {
        true
    }

    fn nonce_names_subscription(&self) -> bool {
        true
    }

    fn sequence_prefix(&self, prefix: EidPrefix) -> Option<EidPrefix> {
        Some(prefix)
    }
}

/// All subscriptions of an xTR share one sequence.
struct SingleNonce;

impl NoncePolicy for SingleNonce {
    fn subscriptions_nest(&self) -> bool {
        false
    }

    fn nonce_names_subscription(&self) -> bool {
        false
    }

    fn sequence_prefix(&self, _: EidPrefix) -> Option<EidPrefix> {
        None
    }
}
