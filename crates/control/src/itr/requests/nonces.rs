//! Where the nonces of subscription requests come from.
//!
//! A fresh nonce lies a random distance beyond every nonce used so far. So it cannot be guessed,
//! follows no other subscription's, and is greater than whatever a Map-Server remembers. One stored
//! number thus stands for the nonces of all prefixes.

use rand::Rng;
use waypost_wire::Nonce;

use crate::RestoreError;
use crate::context::Context;
use crate::nonce_reservation::NonceReservation;
use crate::pubsub::MAX_STEP;
use crate::stored::{Stored, Table, Tag};

const RESERVED: Table<(), Nonce> = Table::new(Tag::ItrNonce);
/// Half of this lasts for some two thousand fresh nonces.
const BLOCK: u64 = 1 << 44;

pub(super) struct RequestNonceSource {
    highest: Nonce,
    reservation: NonceReservation<BLOCK>,
}

impl RequestNonceSource {
    pub fn restore(stored: &Stored, cx: &mut Context) -> Result<Self, RestoreError> {
        // A low start suits peers that compare nonces without wrapping.
        let first = Nonce(cx.rng.random::<u64>() >> 2);
        let highest = RESERVED
            .read(stored)?
            .pop()
            .map_or(first, |((), bound)| bound);
        let reservation = NonceReservation::up_to(highest);
        let mut nonces = Self {
            highest,
            reservation,
        };
        nonces.reserve(cx);
        Ok(nonces)
    }

    pub fn fresh(&mut self, cx: &mut Context) -> Nonce {
        let distance = 2 * MAX_STEP + u64::from(cx.rng.random::<u32>());
        self.note(self.highest.plus(distance), cx)
    }

    /// One more than any used so far.
    pub fn next(&mut self, cx: &mut Context) -> Nonce {
        self.note(self.highest.plus(1), cx)
    }

    /// Notes a nonce that is being sent, or was received in an authentic message, and returns it.
    pub fn note(&mut self, nonce: Nonce, cx: &mut Context) -> Nonce {
        if nonce.is_after(self.highest) {
            self.highest = nonce;
            self.reserve(cx);
        }
        nonce
    }

    fn reserve(&mut self, cx: &mut Context) {
        if let Some(bound) = self.reservation.extend(self.highest) {
            cx.store(RESERVED, &(), &bound);
        }
    }
}
