//! What the frames on one link mean, and what to send there. No socket.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use socket2::SockFilter;
use tokio::time::Instant;
use waypost_control::{DynamicEidRange, Evidence, HostAction, HostEvent};
use waypost_wire::Eid;

use super::filter::{self, MAX_MUTED};
use super::frames::{Content, Frame, Mac, Station};

/// How long duplicate address detection is taken to last (RFC 4862 §5.4).
const DUPLICATE_CHECK: Duration = Duration::from_secs(2);

/// Why the filter keeps a source's data from us.
#[derive(Clone, Copy, PartialEq)]
enum Muted {
    Heard,
    Probed,
}

#[derive(Default)]
pub struct Neighbours {
    ranges: Vec<DynamicEidRange>,
    station: Station,
    own: Vec<IpAddr>,
    here: BTreeSet<IpAddr>,
    muted: BTreeMap<IpAddr, Muted>,
    /// Hosts that were given our MAC for a peer, and that peer. Once is enough.
    corrected: BTreeSet<(IpAddr, IpAddr)>,
    /// The address whose duplicate check was seen last.
    tentative: Option<(IpAddr, Instant)>,
    /// The host that was reported last, and those that have arrived since `take_arrivals`.
    reported: Option<(IpAddr, Mac)>,
    arrivals: Vec<(IpAddr, Mac)>,
    filter_changed: bool,
    frames: Vec<Vec<u8>>,
}

impl Neighbours {
    pub fn set_ranges(&mut self, ranges: Vec<DynamicEidRange>) {
        self.ranges = ranges;
        self.unmute_all();
    }

    pub fn set_interface(&mut self, mac: Mac, addresses: Vec<IpAddr>) {
        self.station = Station::new(mac, &addresses);
        self.own = addresses;
    }

    pub fn has_muted(&self) -> bool {
        !self.muted.is_empty()
    }

    pub fn unmute_all(&mut self) {
        self.muted.clear();
        self.corrected.clear();
        self.filter_changed = true;
    }

    pub fn take_filter(&mut self) -> Option<Vec<SockFilter>> {
        std::mem::take(&mut self.filter_changed).then(|| {
            let ranges: Vec<_> = self.ranges.iter().map(|range| range.prefix.net()).collect();
            filter::program(&ranges, &self.muted.keys().copied().collect::<Vec<_>>())
        })
    }

    pub fn take_arrivals(&mut self) -> Vec<(IpAddr, Mac)> {
        std::mem::take(&mut self.arrivals)
    }

    pub fn take_frames(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.frames)
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) -> Option<HostEvent> {
        let Frame { to, from, content } = Frame::parse(bytes)?;
        let for_us = to == self.station.mac || to[0] & 1 == 1;
        let (address, evidence) = match content {
            Content::Data { source, .. } if self.muted.contains_key(&source) => return None,
            Content::Data { source, .. } if for_us => {
                self.mute(source, Muted::Heard);
                (source, Evidence::Packet)
            }
            Content::Data {
                source,
                destination,
            } => {
                self.overheard(source, from, destination);
                return None;
            }
            Content::Question { sender, target } => {
                if for_us && self.stands_in_for(target) && !self.own.contains(&sender) {
                    self.frames
                        .extend(self.station.answer(target, sender, from));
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
            Content::Hearsay(address) => {
                self.range(address)?;
                self.frames.push(self.station.probe(address));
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
                if self.muted.get(&address) == Some(&Muted::Probed) {
                    self.unmute(address);
                }
                // It may still have the MAC of its last site's gateway.
                let gateways = self
                    .own
                    .iter()
                    .filter(|own| own.is_ipv4() == address.is_ipv4());
                self.frames
                    .extend(gateways.map(|&own| self.station.announce(own, true, None)));
            }
            HostAction::Left { moved, .. } => {
                self.here.remove(&address);
                self.unmute(address);
                let checking = |(checked, at)| checked == address && now - at < DUPLICATE_CHECK;
                // Its neighbours still have its own MAC.
                if moved && self.stands_in_for(address) && !self.tentative.is_some_and(checking) {
                    self.frames
                        .push(self.station.announce(address, false, None));
                }
            }
            HostAction::Probe(_) => {
                self.unmute(address);
                self.frames.push(self.station.probe(address));
            }
        }
    }

    /// A packet for another MAC comes from a host whose neighbour cache is out of date, or from
    /// another of the site's routers, on behalf of a host elsewhere.
    fn overheard(&mut self, source: IpAddr, source_mac: Mac, destination: IpAddr) {
        if !self.here.contains(&source) {
            self.frames
                .extend(self.range(source).map(|_| self.station.probe(source)));
            self.mute(source, Muted::Probed);
        } else if self.stands_in_for(destination)
            && self.corrected.len() < MAX_MUTED
            && self.corrected.insert((source, destination))
        {
            self.frames
                .push(self.station.announce(destination, false, Some(source_mac)));
        } else {
            self.mute(source, Muted::Heard);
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

    fn stands_in_for(&self, address: IpAddr) -> bool {
        self.range(address).is_some_and(|range| range.proxy) && !self.here.contains(&address)
    }

    fn mute(&mut self, address: IpAddr, why: Muted) {
        if self.muted.len() < MAX_MUTED {
            self.muted.insert(address, why);
            self.filter_changed = true;
        }
    }

    fn unmute(&mut self, address: IpAddr) {
        self.filter_changed |= self.muted.remove(&address).is_some();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::roaming::frames::tests::{HOST_MAC, data, question};

    const ROUTER_MAC: Mac = [2, 0, 0, 0, 0, 1];

    /// For each family: the link, and the addresses of the gateway, a host and another host.
    fn links() -> [(Neighbours, [IpAddr; 3]); 2] {
        [("10.0.9.", "0/24"), ("fd00:9::", "/64")].map(|(network, rest)| {
            let addresses = [1, 5, 6].map(|n| format!("{network}{n}").parse().unwrap());
            let prefix = format!("{network}{rest}").parse().unwrap();
            let mut link = Neighbours::default();
            link.set_ranges(vec![DynamicEidRange::new(prefix, "lan".into())]);
            link.set_interface(ROUTER_MAC, vec![addresses[0]]);
            (link, addresses)
        })
    }

    fn eid(address: IpAddr) -> Eid {
        Eid {
            instance: Default::default(),
            address,
        }
    }

    #[test]
    fn data_is_reported_once_until_the_host_has_left() {
        for (mut link, [gateway, host, _]) in links() {
            let (frame, now) = (data(ROUTER_MAC, host, gateway), Instant::now());
            let seen = Some(HostEvent::Seen {
                host: eid(host),
                evidence: Evidence::Packet,
            });
            assert_eq!(link.receive(&frame, now), seen);
            assert_eq!(link.receive(&frame, now), None);
            link.act(
                HostAction::Left {
                    host: eid(host),
                    moved: true,
                },
                now,
            );
            assert_eq!(link.receive(&frame, now), seen);
        }
    }

    #[test]
    fn only_absent_hosts_are_answered_for() {
        for (mut link, [gateway, host, other]) in links() {
            let now = Instant::now();
            link.receive(&question(host, other), now);
            assert_eq!(
                link.take_frames(),
                [link.station.answer(other, host, HOST_MAC).unwrap()]
            );
            link.act(HostAction::Arrived(eid(other)), now);
            link.take_frames();
            link.receive(&question(host, other), now);
            link.receive(&question(host, gateway), now);
            assert!(link.take_frames().is_empty());
        }
    }

    #[test]
    fn duplicate_address_detection_is_never_contradicted() {
        for (mut link, [_, host, _]) in links() {
            let nobody = if host.is_ipv4() { "0.0.0.0" } else { "::" }
                .parse()
                .unwrap();
            let now = Instant::now();
            if link.receive(&question(nobody, host), now).is_some() {
                link.act(
                    HostAction::Left {
                        host: eid(host),
                        moved: true,
                    },
                    now,
                );
            }
            assert!(link.take_frames().is_empty());
        }
    }

    #[test]
    fn a_packet_for_another_mac_only_leads_to_a_probe_and_a_correction() {
        for (mut link, [_, host, other]) in links() {
            let (frame, now) = (data([2; 6], host, other), Instant::now());
            assert_eq!(link.receive(&frame, now), None);
            assert_eq!(link.take_frames(), [link.station.probe(host)]);
            link.act(HostAction::Arrived(eid(host)), now);
            link.take_frames();
            link.receive(&frame, now);
            link.receive(&frame, now);
            assert_eq!(
                link.take_frames(),
                [link.station.announce(other, false, Some(HOST_MAC))]
            );
        }
    }
}
