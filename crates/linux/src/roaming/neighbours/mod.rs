//! What the frames on one link mean, and what to send there. No socket.

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use socket2::SockFilter;
use tokio::time::Instant;
use waypost_control::{DynamicEidRange, Evidence, HostAction, HostEvent};
use waypost_wire::Eid;

use super::filter;
use super::frames::{Content, FrameBuilder, LinkFrame, Mac};
use super::muted::Muted;

/// How long duplicate address detection is taken to last (RFC 4862 §5.4).
const DUPLICATE_CHECK: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Neighbours {
    ranges: Vec<DynamicEidRange>,
    builder: FrameBuilder,
    own: Vec<IpAddr>,
    here: BTreeSet<IpAddr>,
    pub muted: Muted,
    /// The address whose duplicate check was seen last.
    tentative: Option<(IpAddr, Instant)>,
    /// The host that was reported last, and those that have arrived since `take_arrivals`.
    reported: Option<(IpAddr, Mac)>,
    arrivals: Vec<(IpAddr, Mac)>,
    frames: Vec<Vec<u8>>,
}

impl Neighbours {
    pub fn set_ranges(&mut self, ranges: Vec<DynamicEidRange>) {
        self.ranges = ranges;
        self.muted.clear();
    }

    pub fn set_interface(&mut self, mac: Mac, addresses: Vec<IpAddr>) {
        self.builder = FrameBuilder::new(mac, &addresses);
        self.own = addresses;
    }

    pub fn take_filter(&mut self) -> Option<Vec<SockFilter>> {
        self.muted.take_changed().then(|| {
            let ranges: Vec<_> = self.ranges.iter().map(|range| range.prefix.net()).collect();
            filter::program(&ranges, &self.muted)
        })
    }

    pub fn take_arrivals(&mut self) -> Vec<(IpAddr, Mac)> {
        std::mem::take(&mut self.arrivals)
    }

    pub fn take_frames(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.frames)
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) -> Option<HostEvent> {
        let LinkFrame { to, from, content } = LinkFrame::parse(bytes)?;
        let for_us = to == self.builder.mac || to[0] & 1 == 1;
        let (address, evidence) = match content {
            Content::Data { source, .. } if for_us => {
                if !self.muted.add_host(source) {
                    return None;
                }
                (source, Evidence::Packet)
            }
            Content::Data {
                source,
                destination,
            } => {
                self.sent_to_other_mac(source, from, destination);
                return None;
            }
            Content::Question { sender, target } => {
                if for_us && self.proxies_for(target) && !self.own.contains(&sender) {
                    self.frames
                        .extend(self.builder.answer(target, sender, from));
                }
                (sender, Evidence::Packet)
            }
            Content::Answer(address) => (address, Evidence::Answer),
            Content::Announcement(address) => (address, Evidence::Announcement),
            Content::DuplicateCheck(address) => {
                self.range(address)?;
                self.tentative = Some((address, now));
                (address, Evidence::Announcement)
            }
            Content::UnverifiedAnnouncement(address) => {
                self.range(address)?;
                self.frames.push(self.builder.probe(address));
                return None;
            }
        };
        let host = Eid {
            instance: self.range(address)?.prefix.instance(),
            address,
        };
        self.reported = Some((address, from));
        Some(HostEvent::Seen { host, evidence })
    }

    pub fn act(&mut self, action: HostAction, now: Instant) {
        let (HostAction::Arrived(host) | HostAction::Left { host, .. } | HostAction::Probe(host)) =
            action;
        let address = host.address;
        if !self.ranges.iter().any(|range| range.prefix.contains(host)) {
            // Its range was on this link until a reload, if it was ever ours.
            if self.range(address).is_none() {
                self.here.remove(&address);
            }
            return;
        }
        match action {
            HostAction::Arrived(_) => {
                self.here.insert(address);
                let heard = self.reported.take_if(|(heard, _)| *heard == address);
                self.arrivals.extend(heard);
                self.muted.remove_pairs_with(address);
                // It may still have the MAC of its last site's gateway.
                let gateways = self
                    .own
                    .iter()
                    .filter(|own| own.is_ipv4() == address.is_ipv4());
                self.frames
                    .extend(gateways.map(|&own| self.builder.announce(own, true, None)));
            }
            HostAction::Left { moved, .. } => {
                self.here.remove(&address);
                self.muted.remove_host(address);
                self.muted.remove_pairs_with(address);
                let checking = |(checked, at)| checked == address && now - at < DUPLICATE_CHECK;
                // Its neighbours still have its own MAC.
                if moved && self.proxies_for(address) && !self.tentative.is_some_and(checking) {
                    self.frames
                        .push(self.builder.announce(address, false, None));
                }
            }
            HostAction::Probe(_) => {
                self.muted.remove_host(address);
                self.frames.push(self.builder.probe(address));
            }
        }
    }

    /// A packet for another MAC comes from a host whose neighbour cache is out of date, or from
    /// another of the site's routers, on behalf of a host elsewhere.
    fn sent_to_other_mac(&mut self, source: IpAddr, source_mac: Mac, destination: IpAddr) {
        let frame = if !self.here.contains(&source) {
            self.range(source).map(|_| self.builder.probe(source))
        } else {
            let correction = || self.builder.announce(destination, false, Some(source_mac));
            self.proxies_for(destination).then(correction)
        };
        if self.muted.add_pair([source, destination], frame.is_some()) {
            self.frames.extend(frame);
        }
    }

    /// The range of an address that a host could have.
    fn range(&self, address: IpAddr) -> Option<&DynamicEidRange> {
        let containing = self
            .ranges
            .iter()
            .filter(|range| range.prefix.net().contains(&address));
        let closest = containing.max_by_key(|range| range.prefix.length());
        closest.filter(|_| {
            !self.own.contains(&address) && !address.is_unspecified() && !address.is_multicast()
        })
    }

    fn proxies_for(&self, address: IpAddr) -> bool {
        self.range(address).is_some_and(|range| range.proxy) && !self.here.contains(&address)
    }
}
