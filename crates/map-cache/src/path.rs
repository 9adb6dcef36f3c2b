//! What is known about the way to one remote RLOC.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use crate::{EchoNonce, UseFlag};

/// What RLOC-probes have shown of a locator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeState {
    Unknown,
    Answering,
    /// Its router may just not implement probes, so it is still used where no other locator of
    /// the set answers.
    Silent,
}

/// The control plane's verdict on a remote locator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PathState {
    pub reachable: bool,
    pub probes: ProbeState,
    /// The RLOC to send from, while the uplink that the kernel would choose does not get through.
    pub detour: Option<IpAddr>,
}

impl PathState {
    /// A locator is taken to be up until something shows otherwise.
    pub const INITIAL: Self = Self {
        reachable: true,
        probes: ProbeState::Unknown,
        detour: None,
    };
}

/// Shared by every locator-set that lists the RLOC. It changes in place, so a failed locator
/// costs one store however many prefixes use it.
#[derive(Debug)]
pub struct Path {
    address: IpAddr,
    reachable: AtomicBool,
    probes: AtomicU8,
    used: UseFlag,
    echo: EchoNonce,
    /// Zero until one is learned.
    mtu: AtomicU16,
    route_hint: AtomicU64,
    /// Forwarding reads it only when `route_hint` is zero, so the lock is not taken per packet.
    detour: Mutex<Option<IpAddr>>,
}

impl Path {
    pub(crate) fn new(address: IpAddr) -> Self {
        Self {
            address,
            reachable: AtomicBool::new(true),
            probes: AtomicU8::new(ProbeState::Unknown as u8),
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

    #[inline]
    pub fn probes_are(&self, state: ProbeState) -> bool {
        self.probes.load(Relaxed) == state as u8
    }

    /// Returns whether that is a change.
    pub fn set_state(&self, state: PathState) -> bool {
        let mut detour = self.detour.lock().unwrap_or_else(PoisonError::into_inner);
        let rerouted = std::mem::replace(&mut *detour, state.detour) != state.detour;
        if rerouted {
            self.set_route_hint(0);
        }
        rerouted
            | (self.reachable.swap(state.reachable, Relaxed) != state.reachable)
            | (self.probes.swap(state.probes as u8, Relaxed) != state.probes as u8)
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

    pub fn detour(&self) -> Option<IpAddr> {
        *self.detour.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Where the datapath caches its choice of uplink for this RLOC. Zero means none yet.
    #[inline]
    pub fn route_hint(&self) -> u64 {
        self.route_hint.load(Relaxed)
    }

    pub fn set_route_hint(&self, hint: u64) {
        self.route_hint.store(hint, Relaxed);
    }
}
