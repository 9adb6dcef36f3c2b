//! Tells the log, the monitors and the metrics what the control task did.

use std::time::Duration;

use ipnet::IpNet;
use nix::time::{ClockId, clock_gettime};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use serde::Serialize;
use tokio::sync::broadcast::{self, Receiver, Sender};
use tracing::{debug, info, warn};
use waypost_control::{Event, MappingRow, Reject};
use waypost_map_cache::Mapping;
use waypost_time::Moment;
use waypost_wire::EidPrefix;

/// How far a monitor may fall behind before it misses events.
const BACKLOG: usize = 4096;

pub struct Events {
    /// Only while somebody listens.
    monitors: Option<Sender<TimedEvent>>,
    pub time_to_apply: Histogram,
    turn: Turn,
}

/// One round of the control task, as of the moment when forwarding had its result.
#[derive(Default)]
struct Turn {
    monotonic_ns: u64,
    took: Duration,
}

/// A line of `monitor`.
#[derive(Clone, Serialize)]
pub struct TimedEvent {
    #[serde(flatten)]
    notice: MonitorEvent,
    monotonic_ns: u64,
}

#[derive(Clone, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
pub enum MonitorEvent {
    Monitoring,
    Missed {
        events: u64,
    },
    CacheUpdated(MappingRow),
    CacheRemoved {
        prefix: IpNet,
        instance_id: u32,
    },
    Reloaded,
    ReloadRefused {
        error: String,
    },
    #[serde(untagged)]
    Control(Event),
}

impl Default for Events {
    fn default() -> Self {
        // From 10 microseconds to a third of a second.
        let time_to_apply = Histogram::new(exponential_buckets(1e-5, 2.0, 16));
        Self {
            monitors: None,
            time_to_apply,
            turn: Turn::default(),
        }
    }
}

impl Events {
    pub fn monitor(&mut self) -> Receiver<TimedEvent> {
        self.monitors
            .get_or_insert_with(|| broadcast::channel(BACKLOG).0)
            .subscribe()
    }

    /// Stamps the events that follow with this moment, and with the time that the turn `took`.
    pub fn begin_turn(&mut self, took: Duration) {
        self.turn = Turn {
            monotonic_ns: monotonic_ns(),
            took,
        };
    }

    pub fn cache_changed(&mut self, prefix: EidPrefix, mapping: Option<&Mapping>, now: Moment) {
        self.send(self.turn.monotonic_ns, || match mapping {
            Some(mapping) => MonitorEvent::CacheUpdated(MappingRow::new(prefix, mapping, now)),
            None => MonitorEvent::CacheRemoved {
                prefix: prefix.net(),
                instance_id: prefix.instance().0,
            },
        });
    }

    pub fn report(&mut self, event: Event) {
        if matches!(event, Event::PublicationApplied { .. }) {
            self.time_to_apply.observe(self.turn.took.as_secs_f64());
        }
        log(&event);
        self.send(self.turn.monotonic_ns, || MonitorEvent::Control(event));
    }

    pub fn announce(&mut self, notice: MonitorEvent) {
        self.send(monotonic_ns(), || notice);
    }

    fn send(&mut self, monotonic_ns: u64, notice: impl FnOnce() -> MonitorEvent) {
        self.monitors.take_if(|monitors| {
            monitors
                .send(TimedEvent {
                    notice: notice(),
                    monotonic_ns,
                })
                .is_err()
        });
    }
}

impl MonitorEvent {
    pub fn now(self) -> TimedEvent {
        TimedEvent {
            notice: self,
            monotonic_ns: monotonic_ns(),
        }
    }
}

fn monotonic_ns() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| Duration::from(time).as_nanos() as u64)
}

/// Each line below has a rate limit of its own, so a port scan cannot hide a forgery.
fn log(event: &Event) {
    match event {
        Event::Rejected { from, reason } => match (reason, reason.name()) {
            (Reject::Malformed, reason) => {
                info!(%from, reason, "dropped an unreadable control message")
            }
            (Reject::AuthFailure, reason) => {
                warn!(%from, reason, "dropped a control message that no key authenticates")
            }
            (Reject::Replay, reason) => warn!(%from, reason, "dropped a replayed control message"),
            (_, reason) => warn!(%from, reason, "refused a control message"),
        },
        Event::SubscriptionFailed {
            prefix,
            from,
            reason,
        } => warn!(%prefix, %from, reason, "not subscribed"),
        Event::ResolverSilent { address } => warn!(%address, "the Map-Resolver does not answer"),
        Event::MappingChanged {
            prefix,
            locators,
            subscribers,
        } => {
            info!(%prefix, ?locators, subscribers, "mapping changed");
        }
        Event::SubscriberRemoved {
            prefix,
            xtr_id,
            reason,
        } => info!(%prefix, %xtr_id, reason, "subscription ended"),
        Event::Registered { prefix, map_server } => {
            info!(%prefix, %map_server, "registered")
        }
        Event::RegistrationFailed {
            prefix,
            map_server,
            reason,
        } => {
            warn!(%prefix, %map_server, reason, "registration failed");
        }
        Event::RlocsChanged { rlocs } => info!(?rlocs, "RLOCs changed"),
        Event::Arrived { prefix } => info!(%prefix, "arrived"),
        Event::Departed { prefix } => info!(%prefix, "departed"),
        Event::MovedAway { prefix, locators } => {
            info!(%prefix, ?locators, "moved away")
        }
        Event::SharedXtrId {
            xtr_id,
            accepted,
            refused,
        } => {
            warn!(%xtr_id, %accepted, %refused, "two routers share an xTR-ID; give one a new `xtr-id` and restart both")
        }
        Event::DuplicateAddress {
            prefix,
            here,
            also_at,
        } => {
            warn!(%prefix, ?here, ?also_at, "duplicate address: two sites have this host")
        }
        Event::NatFound {
            rloc,
            public_address,
        } => info!(%rloc, %public_address, "behind a NAT"),
        Event::RelayChanged { relay: Some(relay) } => info!(%relay, "using a relay"),
        Event::RelayChanged { relay: None } => info!("using no relay"),
        Event::LocatorDown { address } => warn!(%address, "locator down"),
        Event::LocatorUp { address } => info!(%address, "locator up"),
        Event::SmrSent { prefix, to } => debug!(%prefix, %to, "soliciting"),
        Event::Solicited { prefix, from } => debug!(%prefix, %from, "solicited"),
        Event::Answered {
            prefix,
            from,
            round_trip_us,
            subscribed,
        } => {
            debug!(%prefix, %from, round_trip_us, subscribed, "answered");
        }
        Event::PublicationApplied {
            prefix,
            from,
            records,
        } => {
            debug!(%prefix, %from, records, "publication applied");
        }
        Event::Unsubscribed { prefix } => debug!(%prefix, "unsubscribed"),
        Event::RandomNonces { site, from } => warn!(
            site,
            %from,
            "refused a Map-Register: this ETR's nonces are random; set `replay-check = false` in its [[site]]"
        ),
        Event::SubscriberAdded { prefix, xtr_id } => debug!(%prefix, %xtr_id, "subscription began"),
    }
}
