//! An ITR that forwards nothing, by which `lig` and `doctor` ask a Map-Resolver about one prefix.
//!
//! It has a port and an xTR-ID of its own, so it never disturbs a daemon beside it.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};
use waypost_control::{
    Command, Cursor, Event, Input, ItrSettings, LocalRloc, Output, Reject, Resolver, Router,
    Settings,
};
use waypost_linux::Problem;
use waypost_map_cache::{Change, Mapping};
use waypost_time::Moment;
use waypost_wire::{CONTROL_PORT, EidPrefix, Identity};

use super::common::Result;

/// Time for an unsubscription to be sent three times.
const UNSUBSCRIBE_TIMEOUT: Duration = Duration::from_millis(2500);
const NAT_ANSWER_WAIT: Duration = Duration::from_millis(300);
const IDLE: Duration = Duration::from_secs(3600);

pub struct Question {
    pub prefix: EidPrefix,
    pub resolver: Resolver,
    pub source: IpAddr,
    pub identity: Identity,
    pub subscribe: bool,
}

/// What one datagram or timer did.
pub struct InquiryUpdate {
    pub cause: Cause,
    /// A prefix without a mapping is gone.
    pub changes: BTreeMap<EidPrefix, Option<Arc<Mapping>>>,
}

pub enum Cause {
    Answer {
        from: IpAddr,
        round_trip_us: u64,
        subscribed: bool,
    },
    Publication {
        from: IpAddr,
    },
    Expiry,
    NotSubscribed {
        from: IpAddr,
        reason: &'static str,
        /// Otherwise the question is answered some other way.
        refused: bool,
    },
    Silence,
    Unsubscribed,
}

pub struct Inquiry {
    prefix: EidPrefix,
    resolver: IpAddr,
    source: IpAddr,
    subscribe: bool,
    router: Router,
    receiver: tokio::net::UdpSocket,
    /// The same socket, to send from without waiting.
    sender: UdpSocket,
    started: Instant,
    updates: VecDeque<InquiryUpdate>,
    send_error: Option<io::Error>,
}

/// The address that the kernel would send from.
pub fn source_towards(resolver: IpAddr) -> std::result::Result<IpAddr, Problem> {
    let any: IpAddr = match resolver {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let chosen = UdpSocket::bind((any, 0)).and_then(|socket| {
        socket.connect((resolver, CONTROL_PORT))?;
        Ok(socket.local_addr()?.ip())
    });
    chosen.map_err(|cause| unreachable(resolver, &cause))
}

impl Inquiry {
    pub fn start(question: Question) -> Result<Self> {
        let Question {
            prefix,
            resolver,
            source,
            identity,
            subscribe,
        } = question;
        let sender = UdpSocket::bind((source, 0))
            .map_err(|cause| format!("cannot send from {source}: {cause}"))?;
        sender.set_nonblocking(true)?;
        let address = resolver.address;
        let mut settings = Settings {
            itr: Some(ItrSettings {
                resolvers: vec![Resolver {
                    pubsub: subscribe,
                    accept_unsolicited: None,
                    ..resolver
                }],
                port: sender.local_addr()?.port(),
                clear_at_start: false,
                accept_smr: false,
                ..ItrSettings::default()
            }),
            ..Settings::default()
        };
        settings.reachability.probing = false;
        // From behind a NAT, the request has to name the public address and port. Not every server
        // tells them, so only a private address is worth a wait.
        settings.nat.traversal = true;
        settings.nat.first_answer_wait = if is_private(source) {
            NAT_ANSWER_WAIT
        } else {
            Duration::ZERO
        };
        let mut inquiry = Self {
            prefix,
            resolver: address,
            source,
            subscribe,
            router: Router::new(settings, identity, &[], rand::random(), Moment::default())?,
            receiver: tokio::net::UdpSocket::from_std(sender.try_clone()?)?,
            sender,
            started: Instant::now(),
            updates: VecDeque::new(),
            send_error: None,
        };
        inquiry.handle(Input::Rlocs(vec![LocalRloc {
            address: source,
            priority: 1,
            weight: 100,
        }]));
        if subscribe {
            inquiry.handle(Input::Command(Command::Subscribe(prefix)));
        } else {
            inquiry.look_up();
        }
        Ok(inquiry)
    }

    /// Sends a plain Map-Request, as soon as the rate limit of RFC 9301 §5.3 allows.
    pub fn look_up(&mut self) {
        self.handle(Input::Command(Command::Lookup(self.prefix)));
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> io::Result<InquiryUpdate> {
        let mut buffer = vec![0; usize::from(u16::MAX)];
        loop {
            if let Some(update) = self.updates.pop_front() {
                return Ok(update);
            }
            let deadline = self.router.next_deadline().unwrap_or(self.now() + IDLE);
            tokio::select! {
                received = self.receiver.recv_from(&mut buffer) => {
                    let (length, remote) = received?;
                    let (local, bytes) = (self.source, &buffer[..length]);
                    self.handle(Input::Datagram { local, remote, bytes });
                }
                () = sleep_until(self.started + deadline.since_origin()) => {
                    self.handle(Input::Timeout);
                }
            }
        }
    }

    /// Why nothing has been answered.
    pub fn silence(&self) -> Problem {
        let resolver = self.resolver;
        if let Some(cause) = &self.send_error {
            return unreachable(resolver, cause);
        }
        if self.router.counters().rejected(Reject::AuthFailure) > 0 {
            return Problem {
                what: format!("{resolver} answers under another key"),
                fix: "use the secret, key ID and algorithm of its [[subscriber]]".into(),
            };
        }
        Problem {
            what: format!("no answer from {resolver}"),
            fix: format!(
                "check that a Map-Resolver runs there, and that firewalls pass UDP to and from \
                 port {CONTROL_PORT}"
            ),
        }
    }

    /// Ends the subscription, if one was asked for. Says whether none is left.
    pub async fn finish(mut self) -> bool {
        if !self.subscribe {
            return true;
        }
        self.updates.clear();
        let active =
            self.has_subscription(|state| ["active", "transferring", "stale"].contains(&state));
        self.handle(Input::Command(Command::Unsubscribe(self.prefix)));
        let confirmation = async {
            while let Ok(update) = self.next().await {
                if matches!(update.cause, Cause::Unsubscribed) {
                    return true;
                }
            }
            false
        };
        let limit = if active {
            UNSUBSCRIBE_TIMEOUT
        } else {
            Duration::ZERO
        };
        let confirmed = timeout(limit, confirmation).await == Ok(true) || !active;
        // The parts of a wide prefix that other Map-Servers serve are subscriptions of their own.
        self.handle(Input::Stop);
        confirmed
    }

    pub fn now(&self) -> Moment {
        Moment::from_origin(self.started.elapsed())
    }

    fn has_subscription(&self, state: impl Fn(&str) -> bool) -> bool {
        let page = self.router.subscriptions(Cursor::default(), self.now());
        let mut rows = page.into_iter().flat_map(|page| page.rows);
        rows.any(|row| row.prefix.contains(&self.prefix.net()) && state(&row.state))
    }

    fn handle(&mut self, input: Input<'_>) {
        self.router.handle(self.now(), input);
        let (mut causes, mut changes) = (Vec::new(), BTreeMap::new());
        while let Some(output) = self.router.poll_output() {
            match output {
                Output::Send(datagram) => {
                    self.send_error = self.sender.send_to(&datagram.bytes, datagram.remote).err();
                }
                Output::Forwarding(Change::Mapping { prefix, mapping }) => {
                    drop(changes.insert(prefix, mapping))
                }
                Output::Event(event) => causes.extend(self.cause(&event)),
                _ => {}
            }
        }
        // The event that comes last is the one that the changes led up to.
        let last = causes
            .pop()
            .or((!changes.is_empty()).then_some(Cause::Expiry));
        let earlier = causes.into_iter().map(|cause| InquiryUpdate {
            cause,
            changes: BTreeMap::new(),
        });
        self.updates
            .extend(earlier.chain(last.map(|cause| InquiryUpdate { cause, changes })));
    }

    fn cause(&self, event: &Event) -> Option<Cause> {
        Some(match *event {
            Event::Answered {
                from,
                round_trip_us,
                subscribed,
                ..
            } => Cause::Answer {
                from,
                round_trip_us,
                subscribed,
            },
            Event::PublicationApplied { from, .. } => Cause::Publication { from },
            Event::SubscriptionFailed { from, reason, .. } => {
                let refused = self.has_subscription(|state| state == "refused");
                Cause::NotSubscribed {
                    from,
                    reason,
                    refused,
                }
            }
            Event::ResolverSilent { .. } => Cause::Silence,
            Event::Unsubscribed { .. } => Cause::Unsubscribed,
            _ => return None,
        })
    }
}

/// Whether it is of RFC 1918, or of the range that RFC 6598 gives to carriers' NATs.
fn is_private(address: IpAddr) -> bool {
    matches!(address, IpAddr::V4(v4) if v4.is_private() || matches!(v4.octets(), [100, 64..128, ..]))
}

fn unreachable(resolver: IpAddr, cause: &io::Error) -> Problem {
    Problem {
        what: format!("cannot send to {resolver}: {cause}"),
        fix: format!("add a route to it, or correct the address; try `ip route get {resolver}`"),
    }
}
