//! The control task: feeds the router its inputs, and carries out what it asks for.

use std::future::pending;
use std::path::PathBuf;
use std::pin::pin;
use std::time::{Duration, Instant, SystemTime};

use sd_notify::NotifyState;
use tokio::sync::mpsc::Receiver;
use tokio::task::yield_now;
use tokio::time::{sleep_until, timeout};
use waypost_config::Config;
use waypost_control::{Input, Output, Router};
use waypost_map_cache::{Change, Moment};
use waypost_store::Store;
use waypost_wire::{CONTROL_PORT, Identity, Nonce};

use super::events::Events;
use super::forwarder::{Forwarder, News, check_privileges};
use super::logging::Log;
use super::operators::Job;
use super::status::Tally;
use super::{ControlPort, Error, paths, tell_systemd};

/// How long the last withdrawals may wait for room in their socket.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Daemon {
    pub path: PathBuf,
    pub config: Config,
    pub identity: Identity,
    pub router: Router,
    /// Absent on a plain Map-Server.
    pub forwarder: Option<Forwarder>,
    pub port: ControlPort,
    pub store: Store,
    pub events: Events,
    pub tally: Tally,
    pub reload_error: Option<String>,
    started: Instant,
    /// Last, so that it has written what the others say as they are dropped.
    pub log: Log,
}

impl Daemon {
    /// Takes what only one daemon can have before it changes anything on the host.
    pub fn start(path: PathBuf, mut config: Config, log: Log) -> Result<Self, Error> {
        check_privileges(&config.host)?;
        let state_dir = config
            .daemon
            .state_dir
            .clone()
            .unwrap_or_else(paths::default_state_dir);
        let (mut store, stored) = Store::open(&state_dir)?;
        let port = ControlPort::bind(&config.daemon.listen, CONTROL_PORT)?;
        let identity = Identity {
            xtr_id: config.daemon.xtr_id.unwrap_or(store.xtr_id()),
            site_id: config.daemon.site_id,
        };
        if let Some(etr) = &mut config.control.etr {
            let time_of_day = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            etr.first_nonce = Nonce(time_of_day.as_nanos() as u64);
        }
        let stored = Vec::from_iter(stored);
        let router = Router::new(
            config.control.clone(),
            identity,
            &stored,
            rand::random(),
            Moment::default(),
        );
        let router = router.map_err(|reason| Error::damaged(state_dir, reason))?;
        store.start()?;

        let forwards = !config.host.instances.is_empty();
        if forwards {
            port.set_mark(config.host.table)
                .map_err(Error::trying_to("mark control messages"))?;
        }
        Ok(Self {
            forwarder: forwards.then(|| Forwarder::start(&config)).transpose()?,
            path,
            config,
            identity,
            router,
            port,
            store,
            events: Events::default(),
            tally: Tally::default(),
            reload_error: None,
            started: Instant::now(),
            log,
        })
    }

    pub async fn serve(
        &mut self,
        mut jobs: Receiver<Job>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        self.describe_host();
        self.carry_out(Instant::now());
        let (version, roles) = (
            env!("CARGO_PKG_VERSION"),
            self.config.daemon.roles.join(","),
        );
        tracing::info!(version, roles, xtr_id = %self.identity.xtr_id, "started");
        self.warn_of_weak_settings();
        tell_systemd(&[NotifyState::Ready]);
        let mut stop = pin!(stop);
        loop {
            // Lets the runtime poll, or a flood on one source would hide all the others.
            yield_now().await;
            let deadline = self.router.next_deadline();
            let deadline =
                deadline.and_then(|deadline| self.started.checked_add(deadline.since_origin()));
            let woken;
            tokio::select! {
                () = self.port.ready() => {
                    woken = Instant::now();
                    let now = self.now();
                    self.port.receive(|input| self.router.handle(now, input));
                }
                news = news(&mut self.forwarder) => {
                    woken = Instant::now();
                    self.take_news(news?);
                }
                () = until(deadline) => {
                    woken = Instant::now();
                    self.handle(Input::Timeout);
                }
                Some(job) = jobs.recv() => {
                    woken = Instant::now();
                    job(self);
                }
                () = &mut stop => return Ok(()),
            }
            self.carry_out(woken);
        }
    }

    /// Withdraws registrations and subscriptions. Dropping the daemon then tidies the host.
    pub async fn stop(&mut self) {
        tracing::info!("stopping");
        tell_systemd(&[NotifyState::Stopping]);
        self.handle(Input::Stop);
        self.carry_out(Instant::now());
        let sent = async {
            while !self.port.flush() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        if timeout(FAREWELL, sent).await.is_err() {
            tracing::warn!("not every withdrawal could be sent; the Map-Server will time them out");
        }
    }

    pub fn now(&self) -> Moment {
        Moment::from_origin(self.started.elapsed())
    }

    pub fn handle(&mut self, input: Input) {
        self.router.handle(self.now(), input);
    }

    pub fn describe_host(&mut self) {
        for input in self
            .forwarder
            .as_mut()
            .map(Forwarder::situation)
            .into_iter()
            .flatten()
        {
            self.handle(input);
        }
    }

    /// Those that admit more than the operator may think.
    pub fn warn_of_weak_settings(&self) {
        if self.config.datapath.relays_for_anyone() {
            tracing::warn!("this RTR re-encapsulates for anyone; list its clients under [proxy]");
        }
        let control = &self.config.control;
        let resolvers = control.itr.iter().flat_map(|itr| &itr.resolvers);
        for resolver in resolvers.filter(|resolver| resolver.accept_unauthenticated) {
            tracing::warn!(
                map_resolver = %resolver.address,
                "`accept-unauthenticated` is on: whoever sees a request can redirect its traffic"
            );
        }
        let subscribers = control
            .map_server
            .iter()
            .flat_map(|server| &server.subscribers);
        for subscriber in subscribers.filter(|subscriber| subscriber.lenient) {
            tracing::warn!(
                rlocs = ?subscriber.rlocs,
                "`lenient` is on: whoever sees a publication can acknowledge it, so that it is not sent again"
            );
        }
    }

    fn take_news(&mut self, news: News) {
        match news {
            News::Inputs(inputs) => inputs.into_iter().for_each(|input| self.handle(input)),
            News::Network(rlocs) => {
                self.port.routes_changed();
                rlocs.into_iter().for_each(|input| self.handle(input));
            }
        }
    }

    /// A datagram leaves only once its nonce is kept, and forwarding is ready for what it brings
    /// about. Reports come last, out of a move's way.
    fn carry_out(&mut self, woken: Instant) {
        let (mut changes, mut cached, mut events) = (Vec::new(), Vec::new(), Vec::new());
        while let Some(output) = self.router.poll_output() {
            match output {
                Output::Send(datagram) => self.port.queue(datagram),
                Output::Store(change) => changes.push((change.key, change.value)),
                Output::Forwarding(change) => {
                    if let Some(forwarder) = &mut self.forwarder {
                        forwarder.apply(&change);
                    }
                    if let Change::Mapping { prefix, mapping } = change {
                        cached.push((prefix, mapping));
                    }
                }
                Output::Cache { .. } => {}
                Output::Host(action) => self
                    .forwarder
                    .iter_mut()
                    .for_each(|forwarder| forwarder.act(action)),
                Output::Event(event) => events.push(event),
            }
        }
        if let Some(forwarder) = &mut self.forwarder
            && let Some(snapshot) = self.router.take_snapshot()
        {
            forwarder.datapath.publish(snapshot);
        }
        self.events.begin_turn(woken.elapsed());
        self.store.write(changes);
        self.port.flush();

        let now = self.now();
        for (prefix, mapping) in cached {
            if let Some(forwarder) = &self.forwarder {
                forwarder.export(prefix, mapping.as_deref());
            }
            self.events.cache_changed(prefix, mapping.as_deref(), now);
        }
        events
            .into_iter()
            .for_each(|event| self.events.report(event));
    }
}

async fn news(forwarder: &mut Option<Forwarder>) -> Result<News, Error> {
    match forwarder {
        Some(forwarder) => forwarder.news().await,
        None => pending().await,
    }
}

async fn until(deadline: Option<Instant>) {
    match deadline {
        // The runtime's timers round up to a millisecond, which work done in slices cannot spare.
        Some(deadline) if deadline <= Instant::now() => {}
        Some(deadline) => sleep_until(deadline.into()).await,
        None => pending().await,
    }
}
