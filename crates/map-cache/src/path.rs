//! What is known about the way to one remote RLOC.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use crate::{EchoNonce, UseFlag};

/// What probing has shown of a locator that is not down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hearing {
    Unknown,
    Answering,
    /// Used only by locator-sets in which no other answers. Its router may not know how to.
    Silent,
}

/// Shared by every locator-set that lists the RLOC. It changes in place, so a failed locator
/// costs one store however many prefixes use it.
#[derive(Debug)]
pub struct Path {
    address: IpAddr,
    reachable: AtomicBool,
    hearing: AtomicU8,
    used: UseFlag,
    echo: EchoNonce,
    /// Zero until one is learned.
    mtu: AtomicU16,
    route_hint: AtomicU64,
    /// Read only when the hint is renewed.
    detour: Mutex<Option<IpAddr>>,
}

impl Path {
    pub(crate) fn new(address: IpAddr) -> Self {
        Self {
            address,
            reachable: AtomicBool::new(true),
            hearing: AtomicU8::new(Hearing::Unknown as u8),
            used: UseFlag::default(),
            echo: EchoNonce::default(),
            mtu: AtomicU16::new(0),
            route_hint: AtomicU64::new(0),
            detour: Mutex::new(None),
        }
    }

    #[inline]
    pub fn address(&self) -> IpAddr {
        self.address
    }

    #[inline]
    pub fn is_reachable(&self) -> bool {
        self.reachable.load(Relaxed)
    }

    pub fn set_reachable(&self, reachable: bool) {
        self.reachable.store(reachable, Relaxed);
    }

    #[inline]
    pub fn is(&self, hearing: Hearing) -> bool {
        self.hearing.load(Relaxed) == hearing as u8
    }

    pub fn set_hearing(&self, hearing: Hearing) {
        self.hearing.store(hearing as u8, Relaxed);
    }

    #[inline]
    pub fn echo(&self) -> &EchoNonce {
        &self.echo
    }

    #[inline]
    pub fn mark_used(&self) {
        self.used.mark();
    }

    /// Whether traffic took this path since the last call.
    pub fn take_used(&self) -> bool {
        self.used.take()
    }

    /// The path MTU, once forwarding has learned one.
    #[inline]
    pub fn mtu(&self) -> Option<u16> {
        Some(self.mtu.load(Relaxed)).filter(|&mtu| mtu != 0)
    }

    pub fn set_mtu(&self, mtu: Option<u16>) {
        self.mtu.store(mtu.unwrap_or(0), Relaxed);
    }

    /// The RLOC to send from, while the uplink that the kernel would choose does not get through.
    pub fn detour(&self) -> Option<IpAddr> {
        *self.detour.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn set_detour(&self, source: Option<IpAddr>) {
        let mut detour = self.detour.lock().unwrap_or_else(PoisonError::into_inner);
        if std::mem::replace(&mut *detour, source) != source {
            self.set_route_hint(0);
        }
    }

    /// Forwarding's own note of how it reaches the RLOC. Zero at first.
    #[inline]
    pub fn route_hint(&self) -> u64 {
        self.route_hint.load(Relaxed)
    }

    pub fn set_route_hint(&self, hint: u64) {
        self.route_hint.store(hint, Relaxed);
    }
}
