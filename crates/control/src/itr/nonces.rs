//! Where the nonces of subscriptions come from.
//!
//! Each new subscription starts a random distance beyond every nonce used so far. So it is
//! unguessable, out of any other subscription's reach, and greater than whatever a Map-Server
//! remembers: one stored number stands for the nonces of all prefixes.

use rand::Rng;
use waypost_wire::Nonce;

use crate::RestoreError;
use crate::context::Context;
use crate::pubsub::MAX_STEP;
use crate::stored::{Stored, Table, Tag};

const RESERVED: Table<(), Nonce> = Table::new(Tag::ItrNonce);
/// Stored this far ahead, and again when half is used: some two thousand subscriptions.
const BLOCK: u64 = 1 << 44;

pub(super) struct Nonces {
    highest: Nonce,
    reserved: Nonce,
    /// With a single nonce for all prefixes, the last one received.
    pub single: Option<Nonce>,
}

impl Nonces {
    pub fn restore(stored: &Stored, cx: &mut Context) -> Result<Self, RestoreError> {
        // A low start suits peers that compare nonces without wrapping.
        let first = Nonce(cx.rng.random::<u64>() >> 2);
        let highest = RESERVED
            .read(stored)?
            .pop()
            .map_or(first, |((), reserved)| reserved);
        let mut nonces = Self {
            highest,
            reserved: highest,
            single: None,
        };
        nonces.reserve(cx);
        Ok(nonces)
    }

    pub fn fresh(&mut self, cx: &mut Context) -> Nonce {
        let distance = 2 * MAX_STEP + u64::from(cx.rng.random::<u32>());
        self.note(self.highest.plus(distance), cx);
        self.highest
    }

    /// One more than any used so far.
    pub fn next(&mut self, cx: &mut Context) -> Nonce {
        self.note(self.highest.plus(1), cx);
        self.highest
    }

    /// Notes a nonce that was sent, or received in an authentic message.
    pub fn note(&mut self, nonce: Nonce, cx: &mut Context) {
        if nonce.is_after(self.highest) {
            self.highest = nonce;
            self.reserve(cx);
        }
    }

    fn reserve(&mut self, cx: &mut Context) {
        if !(BLOCK / 2..=BLOCK).contains(&self.reserved.steps_after(self.highest)) {
            self.reserved = self.highest.plus(BLOCK);
            cx.store(RESERVED, &(), &self.reserved);
        }
    }
}
