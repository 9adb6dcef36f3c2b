//! Asks the kernel by which uplink it would send to a locator.

use std::net::IpAddr;
use std::sync::{Arc, PoisonError, RwLock};

use crate::interfaces::Uplink;
use crate::netlink::Netlink;
use crate::route;

/// Clones share the uplinks, so any thread may ask.
#[derive(Clone, Default)]
pub struct UplinkFinder(Arc<RwLock<(Vec<Uplink>, u32)>>);

impl UplinkFinder {
    /// `mark` is the firewall mark of the daemon's own packets.
    pub fn set_uplinks(&self, uplinks: &[Uplink], mark: u32) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = (uplinks.into(), mark);
    }

    /// The RLOC to send from. The kernel's own choice of source counts only if it is an RLOC: it
    /// may be a privacy address, or any other that the route's interface has.
    pub fn source_towards(&self, locator: IpAddr) -> Option<IpAddr> {
        let (uplinks, mark) = self
            .0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone();
        let (interface, source) = route::lookup(&mut Netlink::open().ok()?, locator, mark).ok()?;
        let in_family = uplinks
            .iter()
            .filter(|uplink| uplink.address.is_ipv4() == locator.is_ipv4());
        let suitable = in_family
            .filter(|uplink| uplink.interface == interface || Some(uplink.address) == source);
        let best = suitable.min_by_key(|uplink| {
            (
                uplink.interface != interface,
                Some(uplink.address) != source,
            )
        });
        best.map(|uplink| uplink.address)
    }
}
