//! The addresses of the servers that are given by name.
//!
//! Each lookup has a thread of its own, so a slow one holds up nothing else. A name is looked up
//! until it has an address, and again for as long as its server is silent.

use std::collections::{BTreeMap, BTreeSet};
use std::future::pending;
use std::net::IpAddr;
use std::time::Duration;
use std::{io, thread};

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::{Instant, sleep_until};
use waypost_config::Config;
use waypost_control::{Cursor, Router};
use waypost_time::Moment;

use crate::dns;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(30);

type Answer = (String, io::Result<Vec<IpAddr>>);

pub struct ServerNames {
    names: BTreeMap<String, ServerName>,
    next_check: Instant,
    /// A name has one lookup at a time, which bounds the channel.
    answers: (UnboundedSender<Answer>, UnboundedReceiver<Answer>),
}

struct ServerName {
    address: Option<IpAddr>,
    /// The earliest time for the next lookup. `None` while one is under way.
    due: Option<Instant>,
    wait: Duration,
}

impl ServerNames {
    /// `known` has the addresses that were in use before a restart.
    pub fn new(known: BTreeMap<String, IpAddr>) -> Self {
        let names = known
            .into_iter()
            .map(|(name, address)| (name, ServerName::new(Some(address))));
        Self {
            names: names.collect(),
            next_check: Instant::now(),
            answers: mpsc::unbounded_channel(),
        }
    }

    pub fn set_names(&mut self, config: &Config) {
        let wanted = config.servers.names();
        self.names.retain(|name, _| wanted.contains(name.as_str()));
        for name in wanted {
            self.names
                .entry(name.into())
                .or_insert_with(|| ServerName::new(None));
        }
    }

    /// Gives `config` the addresses that are known.
    pub fn locate(&self, config: &mut Config) {
        config.locate_servers(|name| self.names.get(name)?.address);
        if config.servers.names().is_empty() {
            return;
        }
        // Where `eid-space` takes in the Internet, a DNS query would wait in the tunnel for the
        // very Map-Resolver that it is to find.
        let spaces = config
            .host
            .shared_instance()
            .map_or(&[][..], |instance| &instance.eid_space);
        let is_outside_lisp = |server: &IpAddr| {
            let closest = spaces
                .iter()
                .filter(|net| net.contains(server))
                .map(|net| net.prefix_len())
                .max();
            closest.is_some_and(|length| length < waypost_linux::SHORTEST_PRIVATE_PREFIX)
        };
        let underlay: Vec<_> = dns::name_servers()
            .into_iter()
            .filter(is_outside_lisp)
            .collect();
        config.host.servers.extend(underlay);
    }

    pub fn addresses(&self) -> BTreeMap<String, IpAddr> {
        self.names
            .iter()
            .filter_map(|(name, state)| Some((name.clone(), state.address?)))
            .collect()
    }

    /// Returns `true` when a lookup has ended, and `false` when it is time to `check`. Cancel-safe.
    pub async fn next(&mut self) -> bool {
        if self.names.is_empty() {
            return pending().await;
        }
        tokio::select! {
            Some((name, found)) = self.answers.1.recv() => {
                if let Some(state) = self.names.get_mut(&name) {
                    state.take(&name, found);
                }
                true
            }
            () = sleep_until(self.next_check) => false,
        }
    }

    /// Starts the lookups that are due.
    pub fn check(&mut self, router: &Router, now: Moment, rlocs: Vec<IpAddr>) {
        self.next_check = Instant::now() + CHECK_INTERVAL;
        let silent = silent_servers(router, now);
        for (name, state) in &mut self.names {
            if state
                .address
                .is_some_and(|address| !silent.contains(&address))
            {
                // One unanswered message is not yet silence.
                state.due = state.due.map(|_| self.next_check + FIRST_WAIT / 2);
                state.wait = FIRST_WAIT;
            } else if state.due.take_if(|due| *due <= Instant::now()).is_some() {
                let (answers, name, rlocs) = (self.answers.0.clone(), name.clone(), rlocs.clone());
                let look_up =
                    move || drop(answers.send((name.clone(), dns::look_up(&name, &rlocs))));
                if thread::Builder::new()
                    .name("dns".into())
                    .spawn(look_up)
                    .is_err()
                {
                    state.due = Some(self.next_check);
                }
            }
        }
    }
}

impl ServerName {
    fn new(address: Option<IpAddr>) -> Self {
        Self {
            address,
            due: Some(Instant::now()),
            wait: FIRST_WAIT,
        }
    }

    /// After a failed lookup the old address stays. Of several, a silent one yields to the next.
    fn take(&mut self, name: &str, found: io::Result<Vec<IpAddr>>) {
        self.due = Some(Instant::now() + self.wait);
        self.wait = (2 * self.wait).min(LONGEST_WAIT);
        let mut addresses = match found {
            Ok(addresses) => addresses,
            Err(error) => {
                return tracing::warn!(name, %error, "cannot look up a server's name; trying again");
            }
        };
        if self.address.is_some() {
            // DNS servers shuffle their answers, and every address is to have its turn.
            addresses.sort_unstable();
        }
        let next = addresses
            .iter()
            .find(|address| Some(**address) > self.address)
            .or(addresses.first());
        if let Some(&address) = next.filter(|next| Some(**next) != self.address) {
            tracing::info!(name, %address, "found a server");
            self.address = Some(address);
        }
    }
}

/// The Map-Resolvers that do not answer, and the Map-Servers that confirm no registration.
fn silent_servers(router: &Router, now: Moment) -> BTreeSet<IpAddr> {
    let rows = router
        .database(Cursor::default(), now)
        .into_iter()
        .flat_map(|page| page.rows);
    let (pending, answered): (Vec<_>, Vec<_>) = rows
        .flat_map(|row| row.map_servers)
        .partition(|server| server.state == "pending");
    let answered: BTreeSet<_> = answered.iter().map(|server| server.address).collect();
    let registrars = pending
        .iter()
        .map(|server| server.address)
        .filter(|address| !answered.contains(address));
    let resolvers = router
        .resolvers()
        .into_iter()
        .filter(|resolver| resolver.state == "silent");
    resolvers
        .map(|resolver| resolver.address)
        .chain(registrars)
        .collect()
}
