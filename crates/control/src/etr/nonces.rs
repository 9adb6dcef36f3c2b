//! Map-Register nonces, which increase across restarts (RFC 9301 §5.6).

use waypost_wire::Nonce;

use crate::RestoreError;
use crate::context::Context;
use crate::stored::{Stored, Table, Tag};

/// No nonce from this one on has been sent.
const RESERVED_UNTIL: Table<(), u64> = Table::new(Tag::EtrNonce);
const BLOCK: u64 = 1 << 20;

pub(super) struct Nonces {
    first: Nonce,
    next: Nonce,
    reserved_until: Nonce,
}

impl Nonces {
    pub fn restore(floor: Nonce, stored: &Stored, cx: &mut Context) -> Result<Self, RestoreError> {
        let reserved = RESERVED_UNTIL
            .read(stored)?
            .first()
            .map_or(0, |&((), nonce)| nonce);
        let first = Nonce(reserved.max(floor.0));
        let mut nonces = Self {
            first,
            next: first,
            reserved_until: first,
        };
        nonces.reserve(cx);
        Ok(nonces)
    }

    pub fn take(&mut self, cx: &mut Context) -> Nonce {
        // Half a block ahead, the reservation is on the disk long before it is needed.
        if self.reserved_until.steps_after(self.next) < BLOCK / 2 {
            self.reserve(cx);
        }
        let nonce = self.next;
        self.next = nonce.plus(1);
        nonce
    }

    /// Whether a Map-Register of this run carried it.
    pub fn was_sent(&self, nonce: Nonce) -> bool {
        nonce.steps_after(self.first) < self.next.steps_after(self.first)
    }

    fn reserve(&mut self, cx: &mut Context) {
        self.reserved_until = self.next.plus(BLOCK);
        cx.store(RESERVED_UNTIL, &(), &self.reserved_until.0);
    }
}
