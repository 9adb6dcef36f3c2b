//! The nonces that a subscription has used, and so which requests are replays (RFC 9437 §5).

use serde::{Deserialize, Serialize};
use waypost_wire::Nonce;

/// A request's nonce, and those of the Map-Notifies that followed it.
///
/// A pre-shared PubSubKey does not authenticate Map-Requests, so anyone could send one with a huge
/// nonce and make the real xTR's requests look old. A sequence therefore refuses all lower nonces
/// only once it is *proven*: an authentic Map-Notify-Ack has carried one of its nonces.
///
/// The store holds this layout.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct NonceSequence {
    /// The highest nonce of this or an earlier sequence that is proven.
    proven: Option<Nonce>,
    first: Nonce,
    last: Nonce,
}

impl NonceSequence {
    /// This many nonces below a request's are taken for its earlier tries, and refused with it.
    const EARLIER_TRIES: u64 = 64;

    /// The sequence that starts when a request with `nonce` is accepted.
    pub fn after(previous: Option<Self>, nonce: Nonce) -> Self {
        let proven = previous.and_then(|previous| {
            if previous.is_proven() {
                Some(previous.last)
            } else {
                previous.proven
            }
        });
        Self {
            proven,
            first: nonce,
            last: nonce,
        }
    }

    /// The request's nonce.
    pub fn first(self) -> Nonce {
        self.first
    }

    /// The last nonce used, by either end.
    pub fn last(self) -> Nonce {
        self.last
    }

    #[must_use]
    pub fn advanced_to(self, last: Nonce) -> Self {
        Self { last, ..self }
    }

    #[must_use]
    pub fn proven(self) -> Self {
        Self {
            proven: Some(self.last),
            ..self
        }
    }

    /// Whether a request with `nonce` is no replay.
    pub fn admits(self, nonce: Nonce) -> bool {
        self.proven.is_none_or(|proven| nonce.is_after(proven)) && !self.contains(nonce)
    }

    pub fn contains(self, nonce: Nonce) -> bool {
        let start = self.first.plus(Self::EARLIER_TRIES.wrapping_neg());
        nonce.steps_after(start) <= self.last.steps_after(start)
    }

    pub fn is_proven(self) -> bool {
        let length = self.last.steps_after(self.first);
        (self.proven).is_some_and(|proven| proven.steps_after(self.first) <= length)
    }
}
