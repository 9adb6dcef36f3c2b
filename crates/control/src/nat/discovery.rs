//! The xTR's part (§5.1). It joins `detection` and `relay_choice`, sets the pace of their
//! Info-Requests, and works out from their latest answers what the other roles need to know.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use waypost_map_cache::UseFlag;
use waypost_time::Moment;
use waypost_wire::{Auth, ControlPacket, Info, NatMessage};

use super::detection::{Detection, Uplink, Verdict};
use super::keepalive::InfoAnswer;
use super::relay_choice::RelayChoice;
use super::rows::NatRow;
use crate::context::{Context, Received};
use crate::nat_findings::{NatFindings, RelayInUse};
use crate::{LocalRloc, NatSettings, Reject, Settings};

/// How often a site that is sending checks its binding.
const SENDING_INTERVAL: Duration = Duration::from_secs(1);
/// A site counts as sending for this long after a packet, since it may have stopped only because
/// the binding is lost.
const SENDING_FOR: Duration = Duration::from_secs(10);
/// An RLOC without a NAT is checked once in this many keepalive intervals.
const PUBLIC_RECHECK: u32 = 4;

/// What the other roles have to follow.
pub(crate) struct Discovered {
    /// Those that are neither still being checked nor cut off.
    pub rlocs: Vec<LocalRloc>,
    pub findings: NatFindings,
    /// The relay needs our Map-Registers again.
    pub register_again: bool,
}

#[derive(Default)]
pub(crate) struct Discovery {
    settings: NatSettings,
    register_interval: Duration,
    detection: Detection,
    relays: RelayChoice,
    /// Forwarding marks it for each packet.
    sent: Arc<UseFlag>,
    check_sent_at: Option<Moment>,
    sending_until: Moment,
    /// Something has happened that [`Self::update`] has not seen.
    changed: bool,
    deadline: Option<Moment>,
}

impl Discovery {
    pub fn configure(&mut self, settings: &Settings, cx: &mut Context) {
        self.settings = settings.nat.clone();
        let servers = settings.etr.iter().flat_map(|etr| &etr.map_servers);
        self.register_interval = servers
            .map(|it| it.register_interval)
            .max()
            .unwrap_or_default();
        self.detection.configure(settings);
        (self.changed, cx.snapshot_changed) = (true, true);
    }

    /// `rlocs` are all that the host has, best priority first. One that was there before may be
    /// behind another NAT now.
    pub fn set_rlocs(&mut self, rlocs: Vec<LocalRloc>, now: Moment) {
        (self.detection).set_rlocs(rlocs, now + self.settings.first_answer_wait);
        self.relays.network_changed();
        self.changed = true;
    }

    /// Takes an Info-Reply that came to the control port.
    pub fn server_answered(
        &mut self,
        from: Received<'_>,
        reply: &Info,
        auth: Auth,
        cx: &Context,
    ) -> Result<(), Reject> {
        let answer = self.detection.answered(from, reply, auth, cx)?;
        // A NAT that has lost one of an RLOC's flows has probably lost the others.
        if answer == InfoAnswer::Disturbed {
            self.relays.ask_now(from.local);
        }
        if self.detection.is_map_server(from.remote.ip()) {
            self.relays.map_server_answered(answer, cx.now);
        }
        self.changed = true;
        Ok(())
    }

    /// Takes a control message that came to the data port. Returns it if it is for the ETR.
    pub fn receive_from_relay(
        &mut self,
        relay: IpAddr,
        bytes: &[u8],
        cx: &Context,
    ) -> Result<Option<ControlPacket>, Reject> {
        let packet = ControlPacket::decode_data(bytes).map_err(|_| Reject::Malformed)?;
        let rloc = packet.destination.ip();
        match NatMessage::decode(&packet.payload).map_err(|_| Reject::Malformed)? {
            // A new RLOC asks the relays at once, and may be found public before they answer.
            Some(NatMessage::Info(..))
                if cx.is_own(rloc)
                    && !self.relays.knows((rloc, relay))
                    && self.detection.offered_relays().contains(&relay) =>
            {
                Ok(None)
            }
            Some(NatMessage::Info(reply, _)) => {
                if self.relays.answered((rloc, relay), reply, cx.now)? == InfoAnswer::Disturbed {
                    self.detection.ask_now(rloc);
                }
                self.changed = true;
                Ok(None)
            }
            _ if self.relays.knows((rloc, relay)) => Ok(Some(packet)),
            _ => Err(Reject::Unsolicited),
        }
    }

    /// The ETR has sent a Map-Register through the relay.
    pub fn register_sent(&mut self, now: Moment) {
        self.relays.register_sent(self.register_interval, now);
    }

    /// The ETR has accepted a Map-Notify that came through `relay`.
    pub fn registered_through(&mut self, relay: IpAddr) {
        self.relays.registered_through(relay);
    }

    /// Sends the Info-Requests that are due. `None` if nothing can have changed.
    pub fn update(&mut self, cx: &mut Context) -> Option<Discovered> {
        if !std::mem::take(&mut self.changed) && self.next_deadline().is_none_or(|at| cx.now < at) {
            return None;
        }
        let idle = self.settings.keepalive_interval;
        self.detection.judge(cx);
        let offered = self.detection.offered_relays();
        if let Some(rloc) = self.relays.check_notify_deadline(cx.now) {
            self.detection.ask_now(rloc);
        }
        let before = self.relays.in_use();
        self.relays
            .choose(self.detection.uplinks(), &offered, idle, cx);
        // The relay that was given up may be well, and the uplink dead.
        if let Some((rloc, _)) = before.filter(|_| before != self.relays.in_use()) {
            self.detection.ask_now(rloc);
        }

        let interval = if self.is_sending(cx.now) {
            idle.min(SENDING_INTERVAL)
        } else {
            idle
        };
        // While there is a binding, its keepalive notices a change of the NAT for all the others.
        let others = if self.relays.is_bound() {
            idle
        } else {
            interval
        };
        let deadlines = [
            self.relays.send_due(interval, others, cx),
            self.detection
                .send_due(others, idle.saturating_mul(PUBLIC_RECHECK), cx),
            self.check_sent_at,
        ];
        self.deadline = deadlines.into_iter().flatten().min();
        let uplinks = self.detection.uplinks().iter();
        let usable = uplinks.filter(|it| it.verdict != Verdict::Checking && !self.is_cut_off(it));
        Some(Discovered {
            rlocs: usable.map(|uplink| uplink.rloc).collect(),
            findings: self.findings(),
            register_again: self.relays.take_needs_registers(),
        })
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.deadline
            .into_iter()
            .chain(self.relays.notify_deadline())
            .min()
    }

    pub fn sending_flag(&self) -> Option<Arc<UseFlag>> {
        self.settings.traversal.then(|| Arc::clone(&self.sent))
    }

    /// Empty without `traversal`.
    pub fn rows(&self) -> Vec<NatRow> {
        let findings = self.findings();
        let row = |uplink: &Uplink| {
            let rloc = uplink.rloc.address;
            let relay = findings.relay.as_ref().filter(|relay| relay.local == rloc);
            let seen_by_relay = relay.and_then(|relay| relay.public);
            let public = seen_by_relay.map_or(findings.public_address(rloc), |public| public.ip());
            let (state, public_address) = match uplink.verdict {
                Verdict::Checking => ("checking", None),
                Verdict::Unchecked => ("unchecked", None),
                Verdict::Public => ("public", Some(public)),
                Verdict::BehindNat => ("behind-nat", Some(public)),
            };
            NatRow {
                rloc,
                state: state.to_owned(),
                public_address,
                public_port: seen_by_relay.map(|public| public.port()),
                relay: relay.map(|relay| relay.address),
                bound: relay.is_some() && self.relays.is_bound(),
                offered_relays: self.detection.offered_relays(),
            }
        };
        let uplinks = self.detection.uplinks().iter();
        uplinks
            .filter(|_| self.settings.traversal)
            .map(row)
            .collect()
    }

    /// No RLOC-probe comes in through a NAT, so only silence shows that such an uplink is dead. It
    /// counts only while there is another for the ITR to subscribe from.
    fn is_cut_off(&self, uplink: &Uplink) -> bool {
        let rloc = uplink.rloc.address;
        let is_in_use = |address| {
            self.relays
                .in_use()
                .is_some_and(|(local, _)| local == address)
        };
        let can_stand_in = |other: &Uplink| {
            other.rloc.address.is_ipv4() == rloc.is_ipv4()
                && (other.verdict == Verdict::Public || is_in_use(other.rloc.address))
        };
        uplink.verdict == Verdict::BehindNat
            && !is_in_use(rloc)
            && self.detection.is_silent(rloc)
            && self.relays.is_silent(rloc)
            && self.detection.uplinks().iter().any(can_stand_in)
    }

    fn is_sending(&mut self, now: Moment) -> bool {
        let mut uplinks = self.detection.uplinks().iter();
        if uplinks.all(|uplink| uplink.verdict != Verdict::BehindNat) {
            self.check_sent_at = None;
        } else if self.check_sent_at.is_none_or(|at| at <= now) {
            self.check_sent_at = Some(now + SENDING_INTERVAL);
            if self.sent.take() {
                self.sending_until = now + SENDING_FOR;
            }
        }
        now < self.sending_until
    }

    fn findings(&self) -> NatFindings {
        NatFindings {
            translations: self.detection.translations(),
            relay: self.relays.in_use().map(|(local, address)| RelayInUse {
                address,
                local,
                public: self.relays.public(),
                servers: self.detection.servers_behind(address),
            }),
        }
    }
}
