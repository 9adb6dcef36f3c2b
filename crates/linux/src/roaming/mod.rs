//! The host side of dynamic EIDs: hears hosts on the site's links, probes them, and answers ARP
//! and ND for the ones that are at other sites. The ETR decides which hosts are here.
//!
//! | Module | Its job |
//! |---|---|
//! | `link` | Reads and writes one link in batches, at a bounded rate |
//! | `socket`, `interface` | The packet socket, and what the kernel says of the link |
//! | `filter`, `muted` | Keep the traffic of known hosts out of the socket |
//! | `frames` | Bytes to values and back |
//! | `neighbours` | What a frame means, and what to send. It makes no system call |
//! | `checks` | Warnings for `doctor` |

mod checks;
mod filter;
mod frames;
mod interface;
mod link;
mod muted;
mod neighbours;
mod socket;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::task::Poll;

use waypost_control::{DynamicEidRange, HostAction, HostEvent};
use waypost_map_cache::Mappings;

pub use self::checks::likely_problems;
use self::link::{Losses, RoamingLink};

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
    mappings: Mappings,
    losses: Losses,
    /// A cell, because the kernel forgets its count once it is read.
    overflows: Cell<u64>,
}

impl Roaming {
    /// Needs the tokio runtime. An interface that does not exist is waited for.
    pub fn new(ranges: &[DynamicEidRange]) -> Result<Self, RoamingError> {
        let mut roaming = Self::default();
        roaming.reconfigure(ranges)?;
        Ok(roaming)
    }

    /// Changes nothing if it fails.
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
        self.count_overflows();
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
        if self.links.is_empty() {
            self.mappings = Mappings::default();
        }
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

    /// The map-cache, whose hosts are looked for when a MAC is announced without an address.
    pub fn set_mappings(&mut self, mappings: &Mappings) {
        if !self.links.is_empty() {
            self.mappings = mappings.clone();
        }
    }

    /// The hosts heard since the last call. The ETR's actions on them must be given to
    /// [`Self::act`] before the next. Cancel-safe.
    pub async fn next(&mut self) -> HostEvent {
        poll_fn(|cx| {
            let mut seen = Vec::new();
            for link in self.links.values_mut() {
                seen.append(&mut link.poll_sightings(cx, &self.mappings, &mut self.losses));
            }
            match seen.is_empty() {
                true => Poll::Pending,
                false => Poll::Ready(HostEvent::Seen(seen)),
            }
        })
        .await
    }

    pub fn act(&mut self, action: HostAction) {
        for link in self.links.values_mut() {
            link.act(action, &mut self.losses);
        }
    }

    /// What was lost on all the links together, by the names of `show counters`.
    pub fn counters(&self) -> [(&'static str, u64); 4] {
        self.count_overflows();
        [
            ("link-overflows", self.overflows.get()),
            ("link-send-errors", self.losses.send_errors),
            ("neighbour-errors", self.losses.neighbour_errors),
            ("searches-dropped", self.losses.searches_dropped),
        ]
    }

    fn count_overflows(&self) {
        let new: u64 = self.links.values().map(RoamingLink::take_overflows).sum();
        self.overflows.set(self.overflows.get() + new);
    }
}
