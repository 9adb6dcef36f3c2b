//! What the frames on one link mean, and what to send there. No socket.

mod absence;
mod addresses;
mod routers;
mod search;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use waypost_control::{DynamicEidRange, Evidence, HostAction, Sighting};
use waypost_map_cache::Mappings;
use waypost_time::Moment;
use waypost_wire::Eid;

use self::absence::{AbsenceChecks, Purpose, Step};
use self::addresses::{Addresses, Resident};
use self::routers::Routers;
use self::search::{Searches, Slice};
use super::frames::{Content, FrameBuilder, LinkFrame, Mac, link_local_from_mac};
use super::muted::Muted;

const TICK: Duration = Duration::from_secs(1);

pub struct Neighbours {
    addresses: Addresses,
    builder: FrameBuilder,
    pub muted: Muted,
    next_tick: Moment,
    absence: AbsenceChecks,
    searches: Searches,
    /// The MACs of the hosts in the latest batch of sightings, until the ETR has acted on it.
    reported: BTreeMap<IpAddr, Mac>,
    sightings: Vec<Sighting>,
    frames: Vec<Vec<u8>>,
}

impl Neighbours {
    pub fn new(machine_runs_vrrp: fn() -> bool) -> Self {
        Self {
            addresses: Addresses {
                ranges: Vec::new(),
                own: Vec::new(),
                routers: Routers::new(machine_runs_vrrp),
                here: BTreeMap::new(),
            },
            builder: FrameBuilder::default(),
            muted: Muted::default(),
            next_tick: Moment::default(),
            absence: AbsenceChecks::default(),
            searches: Searches::default(),
            reported: BTreeMap::new(),
            sightings: Vec::new(),
            frames: Vec::new(),
        }
    }

    pub fn set_ranges(&mut self, ranges: Vec<DynamicEidRange>) {
        self.addresses.ranges = ranges;
        self.muted.clear();
    }

    pub fn networks(&self) -> Vec<IpNet> {
        let ranges = self.addresses.ranges.iter();
        ranges.map(|range| range.prefix.net()).collect()
    }

    pub fn set_interface(
        &mut self,
        mac: Mac,
        addresses: Vec<IpNet>,
        mut virtual_addresses: Vec<(IpAddr, Mac)>,
        now: Moment,
    ) {
        // A VRRP group is on this link if one of its addresses is in a range here.
        let groups: Vec<_> = (virtual_addresses.iter())
            .filter_map(|&(address, mac)| self.addresses.range(address).map(|_| mac))
            .collect();
        virtual_addresses.retain(|(_, mac)| groups.contains(mac));
        let assigned = addresses.iter().map(|net| (net.addr(), mac));
        let own: Vec<_> = assigned.chain(virtual_addresses).collect();
        self.builder = FrameBuilder::new(mac, addresses);

        let lost = self
            .addresses
            .own
            .iter()
            .filter(|former| !own.contains(former));
        (self.addresses.routers).interface_changed(lost.map(|&(address, _)| address), now);
        if own == self.addresses.own {
            return;
        }
        self.frames.push(self.builder.hello());
        self.addresses.own.clone_from(&own);
        for (address, _) in own {
            self.disown(address, now);
        }
    }

    pub fn begin_batch(&mut self) {
        self.reported.clear();
    }

    pub fn take_sightings(&mut self) -> Vec<Sighting> {
        std::mem::take(&mut self.sightings)
    }

    pub fn take_frames(&mut self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.frames)
    }

    pub fn take_searches_dropped(&mut self) -> u64 {
        std::mem::take(&mut self.searches.dropped)
    }

    /// Returns whether the frame led to a sighting or to a frame from us.
    pub fn receive(&mut self, bytes: &[u8], now: Moment) -> bool {
        let before = self.sightings.len() + self.frames.len();
        if let Some(frame) = LinkFrame::parse(bytes) {
            self.follow(frame, now);
        }
        self.sightings.len() + self.frames.len() > before
    }

    /// For a host that has arrived, returns its address and MAC if that is known.
    pub fn act(&mut self, action: HostAction, now: Moment) -> Option<(IpAddr, Mac)> {
        let (HostAction::Arrived(host) | HostAction::Left { host, .. } | HostAction::Probe(host)) =
            action;
        let address = host.address;
        if !(self.addresses.ranges.iter()).any(|range| range.prefix.contains(host)) {
            // Its range was on this link until a reload, if it was ever ours.
            if self.addresses.range(address).is_none() {
                self.addresses.here.remove(&address);
                self.absence.cancel(address);
            }
            return None;
        }
        match action {
            HostAction::Arrived(_) => return Some((address, self.arrived(address)?)),
            HostAction::Left { moved, .. } => self.left(address, moved, now),
            HostAction::Probe(_) => self.probe(address, now),
        }
        None
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let tick = (!self.muted.is_empty()).then_some(self.next_tick);
        let deadlines = [
            tick,
            self.absence.next_deadline(),
            self.searches.next_deadline(),
            self.addresses.routers.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// `caught_up` says that every frame that has arrived was given to [`Self::receive`].
    pub fn timeout(&mut self, now: Moment, caught_up: bool, mappings: &Mappings) {
        if self.next_tick <= now && !self.muted.is_empty() {
            self.next_tick = now + TICK;
            self.muted.tick();
        }
        if self.addresses.routers.timeout(now) {
            self.frames.push(self.builder.hello());
        }
        while caught_up && let Some(step) = self.absence.next_step(now) {
            let frame = match step {
                Step::Probe(address, to) => Some(self.builder.probe(address, to)),
                Step::Absent(address, purpose) => self.speak_for(address, purpose, now),
            };
            self.frames.extend(frame);
        }
        if let Some(slice) = (self.searches).next_slice(&self.addresses.ranges, mappings, now) {
            self.search(slice, now);
        }
    }

    fn follow(&mut self, LinkFrame { to, from, content }: LinkFrame, now: Moment) {
        let for_us = to == self.builder.mac || to[0] & 1 == 1;
        match content {
            Content::Data { source, .. } if for_us => self.data(source, from, now),
            Content::Data {
                source,
                destination,
            } => self.sent_to_other_mac([source, destination], [from, to], now),
            Content::Question { sender, target } => {
                self.heard(sender, from, Evidence::Packet, now);
                self.question([sender, target], [from, to], now);
            }
            // Another host's question may have been answered by a proxy.
            Content::Answer(_) if !for_us => {}
            Content::Answer(address) => self.heard(address, from, Evidence::Answer, now),
            Content::Announcement(address) => {
                self.heard(address, from, Evidence::Announcement, now)
            }
            Content::DuplicateCheck(address) => {
                // An IPv4 host announces the address once it has passed. An IPv6 host need not.
                if address.is_ipv6() {
                    self.heard(address, from, Evidence::Announcement, now);
                }
                if self.addresses.range(address).is_some() {
                    self.absence.heard_duplicate_check(address, now);
                }
            }
            Content::UnverifiedAnnouncement(address) => {
                if !self.addresses.routers.has_mac(from) {
                    self.send_probe(address, Some(from), now);
                }
            }
            Content::MacAnnouncement => self.searches.start(from, now),
            Content::Waypost { sender, is_hello } => {
                self.addresses.routers.heard_waypost(from, now);
                if let Some(sender) = sender.filter(|_| self.addresses.routers.has_mac(from)) {
                    self.heard(sender, from, Evidence::Packet, now);
                }
                if is_hello && self.addresses.routers.heard_hello(now) {
                    self.frames.push(self.builder.hello());
                }
            }
            Content::Vrrp {
                sender,
                mut addresses,
            } => {
                addresses.push(sender);
                if self.addresses.routers.heard_vrrp(from, &addresses, now) {
                    addresses
                        .into_iter()
                        .for_each(|address| self.disown(address, now));
                }
            }
        }
    }

    /// A host is muted from its second packet on, so that a crowd of first packets leaves room
    /// in the list. A router's packets are other hosts'.
    fn data(&mut self, source: IpAddr, from: Mac, now: Moment) {
        let is_forwarded = self.addresses.routers.has_mac(from);
        let is_first = !is_forwarded
            && self.addresses.host_range(source, now).is_some()
            && !self.addresses.here.contains_key(&source)
            && !self.reported.contains_key(&source);
        if (is_first || self.muted.add_host(source)) && !is_forwarded {
            // A host may send from another MAC than the one that it gives in ARP or ND.
            let mac = self.addresses.mac_of(source).unwrap_or(from);
            self.heard(source, mac, Evidence::Packet, now);
        }
    }

    fn heard(&mut self, address: IpAddr, mac: Mac, mut evidence: Evidence, now: Moment) {
        let stayed = self.absence.has_stayed(address);
        self.absence.heard(address, mac);
        if self.addresses.routers.has_mac(mac) {
            // Its answers may be a proxy's, which older versions do not mark.
            let is_a_hosts = self
                .addresses
                .mac_of(address)
                .is_some_and(|host| host != mac);
            if evidence != Evidence::Answer && !is_a_hosts {
                self.addresses.routers.heard_address(address, mac, now);
                self.disown(address, now);
            }
            return;
        }
        self.addresses.routers.heard_host(address);
        if self.addresses.host_range(address, now).is_none() {
            return;
        }
        if self.searches.found(mac) {
            evidence = Evidence::Announcement;
        }
        // A host that joins its new link before it leaves this one must not be registered back
        // for answering the absence check.
        if evidence == Evidence::Answer && self.absence.hides_answers(address) {
            return;
        }
        if let Some(resident) = self.addresses.here.get_mut(&address) {
            (resident.mac, resident.probed) = (Some(mac), false);
        }
        self.reported.insert(address, mac);
        self.report(address, evidence, stayed);
    }

    fn report(&mut self, address: IpAddr, evidence: Evidence, stayed: bool) {
        if let Some(range) = self.addresses.range(address) {
            let instance = range.prefix.instance();
            let host = Eid { instance, address };
            self.sightings.push(Sighting {
                host,
                evidence,
                stayed,
            });
        }
    }

    /// Has the ETR forget an address that was taken for a host's, if it is now a router's.
    fn disown(&mut self, address: IpAddr, now: Moment) {
        let was_taken =
            self.addresses.here.contains_key(&address) || self.reported.contains_key(&address);
        if was_taken && self.addresses.host_range(address, now).is_none() {
            self.report(address, Evidence::Router, false);
        }
    }

    fn question(&mut self, [sender, target]: [IpAddr; 2], [from, to]: [Mac; 2], now: Moment) {
        let (addresses, is_unicast) = (&self.addresses, to[0] & 1 == 0);
        let is_from_router = addresses.is_own(sender)
            || addresses.routers.has_mac(from)
            || addresses.routers.has_address(sender, now);
        if is_from_router || addresses.routers.has_mac(to) {
            return;
        }
        if is_unicast && to != self.builder.mac {
            // The host is checking a cached MAC, which may be one from its last link.
            if addresses.here.contains_key(&sender) && !addresses.is_router_mac(to) {
                self.correct([sender, target], [from, to], now);
            }
        } else if addresses.proxies_for(target, now) {
            // The owner would see the answer if a switch flooded it.
            if !self.absence.is_tentative(target, now) {
                self.frames
                    .extend(self.builder.answer(target, sender, from));
            }
        } else if is_link_local(target) && !addresses.is_own(target) {
            // A host that asks from its EID has a packet to route (RFC 4861 §7.2.2), perhaps by
            // the router of its last link. One that asks our MAC was given it for that router.
            if is_unicast || addresses.host_range(sender, now).is_some() {
                self.check_absence(target, Purpose::Answer(sender, from), now);
            }
        }
    }

    /// A packet for another MAC is between two hosts, or from a host whose neighbour cache is out
    /// of date, or from another of the site's routers, on behalf of a host elsewhere.
    fn sent_to_other_mac(&mut self, pair @ [source, _]: [IpAddr; 2], macs: [Mac; 2], now: Moment) {
        let [from, to] = macs;
        let is_forwarded = self.addresses.routers.has_mac(from);
        let is_here = self.addresses.here.contains_key(&source);
        let is_right =
            self.addresses.is_router_mac(to) || self.addresses.mac_of(pair[1]) == Some(to);
        let needs_frame = !(is_forwarded || is_here && is_right);
        if !(self.muted.add_pair(pair, needs_frame) && needs_frame) {
            return;
        }
        match is_here {
            true => self.correct(pair, macs, now),
            false => self.send_probe(source, Some(from), now),
        }
    }

    /// The host sends to `stale` for `destination`. That is the MAC that it has cached for the
    /// destination or for its gateway, and the frame does not say which.
    fn correct(&mut self, [host, destination]: [IpAddr; 2], [mac, stale]: [Mac; 2], now: Moment) {
        let right = match self.addresses.proxies_for(destination, now) {
            true => Some(self.builder.mac),
            false => self.addresses.mac_of(destination),
        };
        if right == Some(stale) {
            return;
        }
        if let Some(right) = right.filter(|_| !self.absence.is_tentative(destination, now)) {
            (self.frames).push(self.builder.announce(destination, right, false, Some(mac)));
        }
        self.announce_gateways(host, Some(mac));
        // Router advertisements name a router by its link-local address, which differs from site
        // to site. Linux makes that address from the MAC.
        let router = IpAddr::from(link_local_from_mac(stale));
        if host.is_ipv6() && !self.addresses.is_own(router) {
            self.check_absence(router, Purpose::Correction(mac), now);
        }
    }

    fn announce_gateways(&mut self, host: IpAddr, to: Option<Mac>) {
        let gateways =
            (self.addresses.own.iter()).filter(|(own, _)| own.is_ipv4() == host.is_ipv4());
        let announce = |&(own, mac): &(IpAddr, Mac)| self.builder.announce(own, mac, true, to);
        self.frames.extend(gateways.map(announce));
    }

    fn check_absence(&mut self, address: IpAddr, purpose: Purpose, now: Moment) {
        if self.absence.start(address, purpose, now) {
            self.frames.push(self.builder.probe(address, None));
        }
    }

    fn speak_for(&self, address: IpAddr, purpose: Purpose, now: Moment) -> Option<Vec<u8>> {
        let builder = &self.builder;
        match purpose {
            Purpose::Departure => (self.addresses.proxies_for(address, now))
                .then(|| builder.announce(address, builder.mac, false, None)),
            Purpose::Correction(to) => Some(builder.announce(address, builder.mac, true, Some(to))),
            Purpose::Answer(asker, to) => builder.answer(address, asker, to),
        }
    }

    fn arrived(&mut self, address: IpAddr) -> Option<Mac> {
        let mac = self.reported.get(&address).copied();
        (self.addresses.here).insert(address, Resident { mac, probed: false });
        self.absence.cancel(address);
        self.muted.remove_pairs_with(address);
        // It may still have the MAC of its last site's gateway.
        self.announce_gateways(address, mac);
        mac
    }

    fn left(&mut self, address: IpAddr, moved: bool, now: Moment) {
        if let Some(Resident { mac: Some(mac), .. }) = self.addresses.here.remove(&address) {
            self.searches.forget(mac);
        }
        self.muted.remove_host(address);
        self.muted.remove_pairs_with(address);
        if moved {
            self.check_absence(address, Purpose::Departure, now);
        }
    }

    /// A host that is here is first asked at its own MAC, which spares the link a broadcast.
    fn probe(&mut self, address: IpAddr, now: Moment) {
        self.muted.remove_host(address);
        self.absence.report_answers(address);
        let resident = self.addresses.here.get_mut(&address);
        let to = resident.and_then(|resident| {
            let is_repeat = std::mem::replace(&mut resident.probed, true);
            resident.mac.filter(|_| !is_repeat)
        });
        self.send_probe(address, to, now);
    }

    fn send_probe(&mut self, address: IpAddr, to: Option<Mac>, now: Moment) {
        if self.addresses.host_range(address, now).is_some() {
            self.frames.push(self.builder.probe(address, to));
        }
    }

    fn search(&mut self, slice: Slice, now: Moment) {
        // An IPv6 range is too large to probe whole, but most hosts answer an echo request.
        for &(own, _) in self.addresses.own.iter().filter(|_| slice.begins_attempt) {
            if let IpAddr::V6(source) = own
                && !source.is_unicast_link_local()
            {
                self.frames
                    .push(self.builder.echo_request(source, slice.mac));
            }
        }
        for address in slice.addresses {
            self.send_probe(address, Some(slice.mac), now);
        }
    }
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
