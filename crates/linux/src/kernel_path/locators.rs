//! Which locators take VXLAN-GPE, and so which locator-sets the kernel can send to.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use waypost_map_cache::LocatorSet;
use waypost_wire::InstanceId;

use super::fib::Tunnel;
use super::host::{Host, Underlay};
use super::probe;
use super::reason::Reason;
use super::routes::Nexthops;
use crate::netlink::{Family, Netlink};
use crate::settings::KernelPathSettings;

/// Further locators are sent LISP.
const MAX_LOCATORS: usize = 1024;
/// A locator is forgotten when no packet has needed it for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How often a locator that does not answer is tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
/// Locators probed in one turn of the control task, so that a move does not wait for them all.
const PROBES_PER_TURN: usize = 32;
/// No host can be told to send smaller packets than this. The TUN path fragments instead.
const IPV6_MINIMUM_MTU: u32 = 1280;

struct Locator {
    underlay: Option<Underlay>,
    /// It has answered by this underlay, and not missed too many probes since.
    answering: bool,
    /// Kept until it is answered, so that a reply counts however late it is.
    nonce: u64,
    unanswered: u32,
    probed: Instant,
    needed: Instant,
}

pub struct Locators {
    netlink: Netlink,
    known: BTreeMap<IpAddr, Locator>,
    /// Those that this round has yet to probe.
    due: Vec<IpAddr>,
}

impl Locators {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::open()?,
            known: BTreeMap::new(),
            due: Vec::new(),
        })
    }

    /// Packets go to `set`. Its standby locators are probed too, ready for a failover.
    pub fn need(
        &mut self,
        set: &LocatorSet,
        host: &Host,
        settings: &KernelPathSettings,
        now: Instant,
    ) {
        for address in set.locators().iter().map(|locator| locator.path.address()) {
            if let Some(locator) = self.known.get_mut(&address) {
                locator.needed = now;
            } else if self.known.len() < MAX_LOCATORS {
                let mut locator = Locator {
                    underlay: host.underlay(address, &mut self.netlink),
                    answering: false,
                    nonce: rand::random(),
                    unanswered: 0,
                    probed: now,
                    needed: now,
                };
                locator.probe(address, settings, now);
                self.known.insert(address, locator);
            }
        }
    }

    /// Returns whether a locator has just turned out to take VXLAN-GPE.
    pub fn answered(&mut self, nonce: u64) -> bool {
        let Some((address, locator)) = self.known.iter_mut().find(|(_, it)| it.nonce == nonce)
        else {
            return false;
        };
        (locator.nonce, locator.unanswered) = (rand::random(), 0);
        let is_new = !std::mem::replace(&mut locator.answering, true);
        if is_new {
            tracing::info!(%address, "the locator takes VXLAN-GPE");
        }
        is_new
    }

    /// Judges the probes so far, and makes the next ones due.
    pub fn round(&mut self, settings: &KernelPathSettings, now: Instant) {
        self.known
            .retain(|_, locator| now - locator.needed < IDLE_TIMEOUT);
        for (&address, locator) in &mut self.known {
            let overdue = locator.unanswered >= settings.probe_failures;
            // A locator that a site has moved away from falls silent too, which is no news.
            if overdue && std::mem::take(&mut locator.answering) && locator.needed == now {
                tracing::warn!(%address, "VXLAN-GPE no longer gets through; sending LISP");
            }
            if !overdue || now - locator.probed >= RETRY_INTERVAL {
                self.due.push(address);
            }
        }
    }

    pub fn has_probes_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// Sends some of the probes that are due.
    pub fn probe(&mut self, host: &Host, settings: &KernelPathSettings, now: Instant) {
        for address in self
            .due
            .drain(self.due.len().saturating_sub(PROBES_PER_TURN)..)
        {
            if let Some(locator) = self.known.get_mut(&address) {
                locator.set_underlay(host.underlay(address, &mut self.netlink));
                locator.probe(address, settings, now);
            }
        }
    }

    pub fn host_changed(&mut self, host: &Host, settings: &KernelPathSettings, now: Instant) {
        for (&address, locator) in &mut self.known {
            if locator.set_underlay(host.underlay(address, &mut self.netlink)) {
                locator.probe(address, settings, now);
            }
        }
    }

    /// Where the kernel would send the packets of one instance and family for `set`.
    ///
    /// If some of the set's flows need the TUN path, it gets them all. It chooses among every
    /// locator, so giving it only a share would upset the weights.
    pub fn nexthops(
        &self,
        instance: InstanceId,
        inner: Family,
        set: &LocatorSet,
        host: &Host,
        settings: &KernelPathSettings,
    ) -> Result<Nexthops, Reason> {
        if settings.traverses_nat {
            return Err(Reason::Nat);
        }
        if settings.needs_lisp_header {
            return Err(Reason::LispHeader);
        }
        let (mut tunnels, mut mtu) = (BTreeMap::new(), u32::MAX);
        for candidate in set.candidates(host.families()) {
            let destination = candidate.path.address();
            let locator = self.known.get(&destination).ok_or(match self.known.len() {
                MAX_LOCATORS => Reason::TooManyLocators,
                _ => Reason::Idle,
            })?;
            let underlay = locator
                .underlay
                .filter(|_| candidate.path.detour().is_none());
            let Underlay { source, mtu: outer } = underlay.ok_or(Reason::Underlay)?;
            if !locator.answering && !settings.every_locator {
                return Err(Reason::NoAnswer);
            }
            let outer = outer.min(settings.mtu.unwrap_or(u16::MAX).into());
            let headers = if source.is_ipv4() { 20 } else { 40 } + 8 + 8;
            mtu = mtu.min(outer.saturating_sub(headers));
            let tunnel = Tunnel {
                instance,
                inner,
                source,
                destination,
            };
            tunnels.insert(tunnel, candidate.weight.max(1));
        }
        match tunnels.len() {
            0 => Err(Reason::NoLocator),
            2.. if !host.hashes_ports(inner) => Err(Reason::HashPolicy),
            _ if mtu < IPV6_MINIMUM_MTU => Err(Reason::SmallMtu),
            _ if inner == Family::V4 && !host.passes_rp_filter(instance) => Err(Reason::RpFilter),
            _ if !host.can_enforce(instance, mtu) => Err(Reason::SharedAddresses),
            _ => Ok(Nexthops {
                tunnels: tunnels.into_iter().collect(),
                mtu,
            }),
        }
    }
}

impl Locator {
    /// Returns whether the source has changed. Earlier answers say nothing about the new one.
    fn set_underlay(&mut self, underlay: Option<Underlay>) -> bool {
        let source = |underlay: Option<Underlay>| underlay.map(|it| it.source);
        let changed = source(std::mem::replace(&mut self.underlay, underlay)) != source(underlay);
        if changed {
            (self.answering, self.nonce, self.unanswered) = (false, rand::random(), 0);
        }
        changed
    }

    fn probe(&mut self, address: IpAddr, settings: &KernelPathSettings, now: Instant) {
        if let Some(underlay) = self.underlay.filter(|_| !settings.every_locator) {
            probe::send(underlay.source, address, self.nonce);
            (self.unanswered, self.probed) = (self.unanswered.saturating_add(1), now);
        }
    }
}
