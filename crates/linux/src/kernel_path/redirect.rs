//! What is left for a few seconds after the kernel path stops. Other routers send VXLAN-GPE until
//! their probes have failed, and meanwhile the TUN path takes it.

use std::time::{Duration, Instant};

use super::device;
use super::filter::Filter;
use crate::netlink::Netlink;

/// Longer than a router with the default settings takes to go back to LISP.
const LIFETIME: Duration = Duration::from_secs(5);

pub struct Redirect {
    /// The kernel removes the table when this socket is closed.
    _owner: Netlink,
    ends: Instant,
}

impl Redirect {
    /// Takes the place of the filter and the device. `None` if the kernel refuses.
    pub(super) fn replace(filter: Filter) -> Option<Self> {
        Some(Self {
            _owner: filter.redirect_all(device::remove).ok()?,
            ends: Instant::now() + LIFETIME,
        })
    }

    /// Waits until it is time to drop it. Cancel-safe.
    pub async fn expired(&self) {
        tokio::time::sleep_until(self.ends.into()).await;
    }
}
