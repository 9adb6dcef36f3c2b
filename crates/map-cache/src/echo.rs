//! The echo-nonce state of one path (RFC 9300 §10.1). Forwarding fills it in from data headers,
//! and the control task asks for echoes and judges the path.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::UseFlag;

const NONCE_BITS: u32 = 0xff_ffff;
/// Marks a slot that holds a nonce, since zero is one too.
const PRESENT: u32 = 1 << 31;

#[derive(Debug, Default)]
pub struct EchoNonce {
    /// Our nonce, until it comes back.
    awaited: AtomicU32,
    /// The peer's nonce, until we have sent it back.
    to_echo: AtomicU32,
    heard: UseFlag,
}

impl EchoNonce {
    /// The nonce for the next packets on this path, and whether they set the E bit.
    #[inline]
    pub fn outgoing(&self) -> Option<(u32, bool)> {
        // Echoing comes first, so that two routers that both ask do not wait for each other.
        if self.to_echo.load(Relaxed) != 0
            && let Some(nonce) = nonce_in(self.to_echo.swap(0, Relaxed))
        {
            return Some((nonce, false));
        }
        nonce_in(self.awaited.load(Relaxed)).map(|nonce| (nonce, true))
    }

    /// Notes a packet from this RLOC, with its nonce and E bit if it has a nonce.
    #[inline]
    pub fn incoming(&self, nonce: Option<(u32, bool)>) {
        self.heard.mark();
        match nonce {
            Some((nonce, true)) => self.to_echo.store(nonce | PRESENT, Relaxed),
            Some((nonce, false)) => {
                // Any other nonce is not an echo, and changes nothing.
                let _ = (self.awaited).compare_exchange(nonce | PRESENT, 0, Relaxed, Relaxed);
            }
            None => {}
        }
    }

    /// Asks for the low 24 bits of `nonce` to be echoed.
    pub fn request(&self, nonce: u32) {
        self.awaited.store(nonce & NONCE_BITS | PRESENT, Relaxed);
    }

    pub fn is_awaited(&self) -> bool {
        self.awaited.load(Relaxed) != 0
    }

    /// Whether any packet came from this RLOC since the last call.
    pub fn take_heard(&self) -> bool {
        self.heard.take()
    }
}

fn nonce_in(slot: u32) -> Option<u32> {
    (slot != 0).then_some(slot & NONCE_BITS)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_ends_that_both_ask_both_get_their_echo() {
        let (near, far) = (EchoNonce::default(), EchoNonce::default());
        near.request(0xab00_0000);
        far.request(7);
        assert_eq!(near.outgoing(), Some((0, true)));
        for _ in 0..2 {
            far.incoming(near.outgoing());
            near.incoming(far.outgoing());
        }
        far.incoming(near.outgoing());
        assert!(!near.is_awaited() && !far.is_awaited());
        assert_eq!((near.outgoing(), far.outgoing()), (None, None));
    }

    #[test]
    fn another_nonce_is_not_an_echo() {
        let echo = EchoNonce::default();
        echo.request(1);
        echo.incoming(Some((2, false)));
        assert!(echo.is_awaited() && echo.take_heard());
    }
}
