//! The control task: feeds the router its inputs, and carries out what it asks for.

use std::future::pending;
use std::path::PathBuf;
use std::pin::pin;
use std::time::{Duration, Instant, SystemTime};

use sd_notify::NotifyState;
use tokio::sync::broadcast;
use tokio::sync::mpsc::Receiver;
use tokio::task::yield_now;
use tokio::time::{sleep_until, timeout};
use waypost_config::Config;
use waypost_control::{Command, Input, Output, Router};
use waypost_linux::Installed;
use waypost_map_cache::Change;
use waypost_store::Store;
use waypost_time::Moment;
use waypost_wire::{CONTROL_PORT, Identity, Nonce};

use super::error::Error;
use super::events::{Events, MonitorEvent, TimedEvent};
use super::forwarder::{Forwarder, ForwarderEvent, check_privileges};
use super::logging::Log;
use super::port::ControlPort;
use super::process::tell_systemd;
use super::reload::{ReloadRecord, fixed_setting_changed};
use super::restart::{self, Handover};
use super::server_names::ServerNames;
use super::status::DaemonView;
use super::{paths, weak_settings};

/// How long the last withdrawals may wait for room in their socket.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Work that another thread has the control task do.
pub type Job = Box<dyn FnOnce(&mut Daemon) + Send>;

pub struct Daemon {
    path: PathBuf,
    config: Config,
    identity: Identity,
    router: Router,
    /// Absent on a plain Map-Server.
    forwarder: Option<Forwarder>,
    port: ControlPort,
    store: Store,
    events: Events,
    reloads: ReloadRecord,
    connections_refused: u64,
    names: ServerNames,
    /// The host has a new configuration, and the control plane is about to get it.
    reloading: bool,
    state_dir: PathBuf,
    /// What the last program left, until `serve` has acted on it.
    handover: Option<Handover>,
    restarting: bool,
    started: Instant,
    /// Last, so that it has written what the others say as they are dropped.
    log: Log,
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
        let handover = Handover::take(&state_dir);
        if let (Some(itr), Some(_)) = (&mut config.control.itr, &handover) {
            itr.clear_at_start = false;
        }
        let known = handover
            .as_ref()
            .map(|handover| handover.server_addresses.clone());
        let mut names = ServerNames::new(known.unwrap_or_default());
        names.set_names(&config);
        names.locate(&mut config);
        let stored = Vec::from_iter(stored);
        let router = Router::new(
            config.control.clone(),
            identity,
            &stored,
            rand::random(),
            Moment::default(),
        );
        let router = router.map_err(|reason| Error::damaged(state_dir.clone(), reason))?;
        store.start()?;

        let forwards = !config.host.instances.is_empty();
        if forwards {
            port.set_mark(config.host.table)
                .map_err(Error::trying_to("mark control messages"))?;
        }
        Ok(Self {
            forwarder: forwards
                .then(|| Forwarder::start(&config, &port))
                .transpose()?,
            path,
            config,
            identity,
            router,
            port,
            store,
            events: Events::default(),
            reloads: ReloadRecord::default(),
            connections_refused: 0,
            names,
            reloading: false,
            state_dir,
            handover,
            restarting: false,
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
        if let Some(handover) = self.handover.take() {
            self.resume(&handover);
        }
        let (version, roles) = (
            env!("CARGO_PKG_VERSION"),
            self.config.daemon.roles.join(","),
        );
        tracing::info!(version, roles, xtr_id = %self.identity.xtr_id, "started");
        weak_settings::warn(&self.config);
        tell_systemd(&[NotifyState::Ready]);
        let mut stop = pin!(stop);
        while !self.restarting {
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
                event = next_event(&mut self.forwarder) => {
                    woken = Instant::now();
                    self.take_event(event?);
                }
                () = until(deadline) => {
                    woken = Instant::now();
                    self.handle(Input::Timeout);
                }
                Some(job) = jobs.recv() => {
                    woken = Instant::now();
                    job(self);
                }
                answered = self.names.next(), if !self.reloading => {
                    woken = Instant::now();
                    self.follow_names(answered);
                }
                () = &mut stop => break,
            }
            self.carry_out(woken);
        }
        Ok(())
    }

    /// Makes `serve` return.
    pub fn request_restart(&mut self) {
        self.restarting = true;
    }

    pub fn is_restarting(&self) -> bool {
        self.restarting
    }

    /// Replaces this program with the binary that is installed now. Returns only if that fails.
    /// Packets are forwarded until the last step.
    pub fn restart(mut self) -> Result<(), Error> {
        tracing::info!("restarting");
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            tell_systemd(&[NotifyState::Reloading, now]);
        }
        let handover = Handover::new(&self.router, self.now(), self.names.addresses());
        if let Err(error) = handover.write(&self.state_dir) {
            tracing::warn!(%error, "cannot hand over; hosts and subscriptions will be learned anew");
        }
        drop(self.store);
        if let Some(Err(error)) = self.forwarder.as_mut().map(Forwarder::prepare_restart) {
            tracing::warn!(%error, "packets for `eid-space` may be routed natively during the restart");
        }
        drop(self.log);
        Err(Error::trying_to("run the new binary")(restart::execute()))
    }

    /// A host is asked whether it is still here, since it may have moved during the restart.
    fn resume(&mut self, handover: &Handover) {
        handover.inputs().for_each(|input| self.handle(input));
        self.carry_out(Instant::now());
        if let Some(forwarder) = &mut self.forwarder {
            forwarder.probe_hosts(&handover.hosts);
        }
    }

    fn follow_names(&mut self, answered: bool) {
        if !answered {
            let uplinks = self.forwarder.iter().flat_map(Forwarder::uplinks);
            let rlocs = uplinks.map(|uplink| uplink.address).collect();
            return self.names.check(&self.router, self.now(), rlocs);
        }
        let mut new = self.config.clone();
        self.names.locate(&mut new);
        if new.host != self.config.host
            && let Some(forwarder) = &mut self.forwarder
            && let Err(error) = forwarder.reconfigure(&self.config, &new, self.router.snapshot())
        {
            tracing::warn!(%error, "cannot keep a server's new address out of the tunnel");
        }
        if new.control != self.config.control {
            self.handle(Input::Reconfigure(Box::new(new.control.clone())));
            self.describe_host();
        }
        self.config = new;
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
        if timeout(FLUSH_TIMEOUT, sent).await.is_err() {
            tracing::warn!("not every withdrawal could be sent; the Map-Server will time them out");
        }
    }

    pub fn view(&self) -> DaemonView<'_> {
        DaemonView {
            now: self.now(),
            path: &self.path,
            roles: &self.config.daemon.roles,
            identity: self.identity,
            router: &self.router,
            forwarder: self.forwarder.as_ref(),
            port: &self.port,
            store: &self.store,
            log: &self.log,
            events: &self.events,
            reloads: &self.reloads,
            connections_refused: self.connections_refused,
        }
    }

    /// Returns whether there is an ITR to take the command.
    pub fn command(&mut self, command: Command) -> bool {
        let has_itr = self.config.control.itr.is_some();
        if has_itr {
            self.handle(Input::Command(command));
        }
        has_itr
    }

    pub fn monitor(&mut self) -> broadcast::Receiver<TimedEvent> {
        self.events.monitor()
    }

    pub fn count_refused_connection(&mut self) {
        self.connections_refused += 1;
    }

    fn now(&self) -> Moment {
        Moment::from_origin(self.started.elapsed())
    }

    fn handle(&mut self, input: Input) {
        self.router.handle(self.now(), input);
    }

    fn describe_host(&mut self) {
        for input in self
            .forwarder
            .as_mut()
            .map(Forwarder::host_inputs)
            .into_iter()
            .flatten()
        {
            self.handle(input);
        }
    }

    /// The first half of a reload: it changes the host, and holds every step that can fail.
    pub fn begin_reload(&mut self, mut new: Config) -> Result<(Config, Option<Installed>), Error> {
        if let Some(setting) = fixed_setting_changed(&self.config, &new) {
            return Err(Error::NeedsRestart(setting));
        }
        check_privileges(&new.host)?;
        self.names.locate(&mut new);
        let Some(forwarder) = &mut self.forwarder else {
            return Ok((new, None));
        };
        let installed = forwarder.reconfigure(&self.config, &new, self.router.snapshot())?;
        let marked = forwarder.data_port.set_mark(new.host.table);
        if let Err(error) = marked.and(self.port.set_mark(new.host.table)) {
            tracing::warn!(%error, "cannot mark control messages");
        }
        self.reloading = true;
        Ok((new, Some(installed)))
    }

    /// The second half, once the routes and rules are in place.
    pub fn finish_reload(&mut self, mut new: Config) {
        if let (Some(old), Some(new)) = (&self.config.control.etr, &mut new.control.etr) {
            new.first_nonce = old.first_nonce;
        }
        self.reloading = false;
        self.names.set_names(&new);
        self.log.set_level(new.daemon.log_level);
        if let Some(forwarder) = &mut self.forwarder {
            forwarder.start_kernel_path(self.router.snapshot());
        }
        self.handle(Input::Reconfigure(Box::new(new.control.clone())));
        self.describe_host();
        self.config = new;
        weak_settings::warn(&self.config);
        self.reloads.error = None;
        self.reloads.applied += 1;
        tracing::info!("reloaded");
        self.events.announce(MonitorEvent::Reloaded);
    }

    pub fn refuse_reload(&mut self, error: &Error) -> String {
        let error = error.to_string();
        self.reloads.error = Some(error.clone());
        self.reloads.refused += 1;
        tracing::error!(error, "reload refused; the old configuration keeps running");
        let answer = format!("{error}\nthe old configuration keeps running");
        self.events.announce(MonitorEvent::ReloadRefused { error });
        answer
    }

    fn take_event(&mut self, event: ForwarderEvent) {
        match event {
            ForwarderEvent::Inputs(inputs) => {
                inputs.into_iter().for_each(|input| self.handle(input))
            }
            ForwarderEvent::Network(inputs) => {
                self.port.routes_changed();
                if let Some(forwarder) = &mut self.forwarder {
                    forwarder.data_port.routes_changed();
                }
                inputs.into_iter().for_each(|input| self.handle(input));
            }
        }
    }

    /// Acts on the router's outputs. Datagrams leave after their nonces are stored and after
    /// forwarding has the new snapshot. Events are reported last, so that they delay no move.
    fn carry_out(&mut self, woken: Instant) {
        let (mut stored, mut changes, mut events) = (Vec::new(), Vec::new(), Vec::new());
        let mut to_relays = Vec::new();
        while let Some(output) = self.router.poll_output() {
            match output {
                Output::Send(datagram) => self.port.queue(datagram),
                Output::SendFromDataPort(datagram) => to_relays.push(datagram),
                Output::Store(change) => stored.push((change.key, change.value)),
                Output::Forwarding(change) => changes.push(change),
                Output::Host(action) => self
                    .forwarder
                    .iter_mut()
                    .for_each(|forwarder| forwarder.act(action)),
                Output::Event(event) => events.push(event),
            }
        }
        if let Some(forwarder) = &mut self.forwarder {
            forwarder.apply(&changes, self.router.take_snapshot());
        }
        self.events.begin_turn(woken.elapsed());
        self.store.write(stored);
        if let Some(forwarder) = &mut self.forwarder {
            (to_relays.into_iter()).for_each(|datagram| forwarder.data_port.send(datagram));
        }
        self.port.flush();

        let now = self.now();
        for change in changes {
            let Change::Mapping { prefix, mapping } = change else {
                continue;
            };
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

async fn next_event(forwarder: &mut Option<Forwarder>) -> Result<ForwarderEvent, Error> {
    match forwarder {
        Some(forwarder) => forwarder.next_event().await,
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
