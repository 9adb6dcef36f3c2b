//! The host side of dynamic EIDs: hears hosts on the site's links, probes them, and answers ARP
//! and ND for the ones that are at other sites. The ETR decides which hosts are here.

mod filter;
mod frames;
mod link;
mod muted;
mod neighbours;
mod socket;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::task::Poll;

use waypost_control::{DynamicEidRange, HostAction, HostEvent};

use self::link::RoamingLink;

#[derive(Debug, thiserror::Error)]
pub enum RoamingError {
    #[error(
        "[[dynamic-eid]] needs a packet socket to notice hosts: run as root, or grant CAP_NET_RAW"
    )]
    Privilege,
    #[error("cannot watch {interface:?} for dynamic EIDs: {source}")]
    Socket {
        interface: String,
        source: io::Error,
    },
}

#[derive(Default)]
pub struct Roaming {
    links: BTreeMap<String, RoamingLink>,
}

impl Roaming {
    /// Needs the tokio runtime. An interface that does not exist is waited for.
    pub fn new(ranges: &[DynamicEidRange]) -> Result<Self, RoamingError> {
        let mut roaming = Self::default();
        roaming.reconfigure(ranges)?;
        Ok(roaming)
    }

    /// HostChanges nothing if it fails.
    pub fn reconfigure(&mut self, ranges: &[DynamicEidRange]) -> Result<(), RoamingError> {
        let mut added = BTreeMap::new();
        for DynamicEidRange { interface, .. } in ranges {
            if !self.links.contains_key(interface) && !added.contains_key(interface) {
                let link = RoamingLink::open().map_err(|source| match source.kind() {
                    io::ErrorKind::PermissionDenied => RoamingError::Privilege,
                    _ => RoamingError::Socket {
                        interface: interface.clone(),
                        source,
                    },
                })?;
                added.insert(interface.clone(), link);
            }
        }
        self.links.append(&mut added);
        self.links.retain(|name, link| {
            let own: Vec<_> = ranges
                .iter()
                .filter(|range| range.interface == *name)
                .cloned()
                .collect();
            let watched = !own.is_empty();
            link.set_ranges(own);
            watched
        });
        self.links_changed();
        Ok(())
    }

    /// Catches up with the host's interfaces and addresses.
    pub fn links_changed(&mut self) {
        for (name, link) in &mut self.links {
            if let Err(error) = link.follow(name) {
                tracing::warn!(interface = name, %error, "cannot watch for dynamic EIDs");
            }
        }
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> HostEvent {
        poll_fn(|cx| {
            let mut polls = self.links.values_mut().map(|link| link.poll_event(cx));
            polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
        })
        .await
    }

    pub fn act(&mut self, action: HostAction) {
        self.links.values_mut().for_each(|link| link.act(action));
    }
}
