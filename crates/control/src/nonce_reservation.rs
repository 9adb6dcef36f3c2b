//! Nonces that keep increasing across restarts, without a disk write for each.

use waypost_wire::Nonce;

/// A stored bound that no nonce in use has reached. After a restart, counting resumes from it.
///
/// It is set `BLOCK` ahead, and moved on when half of that is used. So the new bound is on the
/// disk long before the old one is reached, and even a power cut does not make a nonce repeat.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NonceReservation<const BLOCK: u64>(Nonce);

impl<const BLOCK: u64> NonceReservation<BLOCK> {
    pub fn up_to(bound: Nonce) -> Self {
        Self(bound)
    }

    pub fn is_running_out(self, in_use: Nonce) -> bool {
        !(BLOCK / 2..=BLOCK).contains(&self.0.steps_after(in_use))
    }

    /// Returns the new bound, which the caller must store.
    #[must_use]
    pub fn renew(&mut self, in_use: Nonce) -> Nonce {
        self.0 = in_use.plus(BLOCK);
        self.0
    }

    /// Renews the reservation if it is running out.
    #[must_use]
    pub fn extend(&mut self, in_use: Nonce) -> Option<Nonce> {
        self.is_running_out(in_use).then(|| self.renew(in_use))
    }
}
