//! Giving up an offload while packets flow.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// An offload that the kernel may yet refuse. A reload or a change of uplinks tries it again.
pub struct OffloadSwitch {
    name: &'static str,
    on: AtomicBool,
}

impl OffloadSwitch {
    pub fn new(name: &'static str, on: bool) -> Self {
        Self {
            name,
            on: AtomicBool::new(on),
        }
    }

    pub fn is_on(&self) -> bool {
        self.on.load(Relaxed)
    }

    /// For when the kernel refused a batch but took its packets one by one.
    pub fn give_up(&self, error: &std::io::Error) {
        if self.on.swap(false, Relaxed) {
            tracing::warn!(offload = self.name, %error, "the kernel refused an offload; going on without it");
        }
    }
}
