//! A one-bit record of use.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Set by forwarding threads and collected by the control task, to tell busy from idle.
#[derive(Debug, Default)]
pub struct UseFlag(AtomicBool);

impl UseFlag {
    /// Writes only if clear, so that the cache line stays shared between cores.
    #[inline]
    pub fn mark(&self) {
        if !self.is_set() {
            self.0.store(true, Relaxed);
        }
    }

    /// Whether it was marked since the last call.
    pub fn take(&self) -> bool {
        self.is_set() && self.0.swap(false, Relaxed)
    }

    #[inline]
    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

impl Clone for UseFlag {
    fn clone(&self) -> Self {
        Self(AtomicBool::new(self.is_set()))
    }
}
