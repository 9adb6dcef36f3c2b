//! Map-Register nonces, which increase across restarts (RFC 9301 §5.6).

use waypost_wire::Nonce;

use crate::RestoreError;
use crate::context::Context;
use crate::nonce_reservation::NonceReservation;
use crate::stored::{Stored, Table, Tag};

/// No nonce from this one on has been sent.
const RESERVED_UNTIL: Table<(), u64> = Table::new(Tag::EtrNonce);

pub(super) struct RegisterNonceSource {
    first: Nonce,
    next: Nonce,
    reservation: NonceReservation<{ 1 << 20 }>,
}

impl RegisterNonceSource {
    pub fn restore(floor: Nonce, stored: &Stored, cx: &mut Context) -> Result<Self, RestoreError> {
        let reserved = RESERVED_UNTIL
            .read(stored)?
            .first()
            .map_or(0, |&((), nonce)| nonce);
        let first = Nonce(reserved.max(floor.0));
        let mut nonces = Self {
            first,
            next: first,
            reservation: NonceReservation::up_to(first),
        };
        nonces.reserve(cx);
        Ok(nonces)
    }

    pub fn take(&mut self, cx: &mut Context) -> Nonce {
        self.reserve(cx);
        let nonce = self.next;
        self.next = nonce.plus(1);
        nonce
    }

    pub fn last(&self) -> Nonce {
        Nonce(self.next.0.wrapping_sub(1))
    }

    /// Whether a Map-Register of this run carried it.
    pub fn was_sent(&self, nonce: Nonce) -> bool {
        nonce.steps_after(self.first) < self.next.steps_after(self.first)
    }

    fn reserve(&mut self, cx: &mut Context) {
        if let Some(bound) = self.reservation.extend(self.next) {
            cx.store(RESERVED_UNTIL, &(), &bound.0);
        }
    }
}
