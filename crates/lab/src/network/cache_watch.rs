//! Follows a router's map-cache through the events on its control socket.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::net::IpAddr;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;
use waypost_testbed::{Context, Daemon, Node, PATIENCE, Result, bail};

/// What a router would do with a packet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lookup {
    Miss,
    Negative,
    Locator(IpAddr),
}

pub struct CacheWatch {
    name: String,
    events: BufReader<UnixStream>,
    line: Vec<u8>,
    entries: BTreeMap<IpNet, Vec<Locator>>,
    down: BTreeSet<IpAddr>,
}

#[derive(Deserialize)]
struct Locator {
    address: IpAddr,
    priority: u8,
    up: bool,
}

#[derive(Deserialize)]
struct Entry {
    prefix: IpNet,
    locators: Vec<Locator>,
}

#[derive(Deserialize)]
struct Line {
    row: Stamped,
}

#[derive(Deserialize)]
struct Stamped {
    monotonic_ns: u64,
    #[serde(flatten)]
    event: Event,
}

#[derive(Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
enum Event {
    CacheUpdated(Entry),
    CacheRemoved {
        prefix: IpNet,
    },
    LocatorDown {
        address: IpAddr,
    },
    LocatorUp {
        address: IpAddr,
    },
    Missed,
    #[serde(other)]
    Other,
}

impl CacheWatch {
    pub fn start(node: &Node, daemon: &Daemon) -> Result<Self> {
        let mut socket = UnixStream::connect(node.control_socket())?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.write_all(b"\"monitor\"\n")?;
        let mut events = BufReader::new(socket);
        // Once the daemon has greeted us, nothing can fall between the table and the events.
        events.read_line(&mut String::new())?;
        events.get_ref().set_nonblocking(true)?;
        let entries: Vec<Entry> = serde_json::from_value(daemon.show("map-cache")?)?;
        let entries = entries.into_iter();
        Ok(Self {
            name: node.name().to_owned(),
            events,
            line: Vec::new(),
            entries: entries
                .map(|entry| (entry.prefix, entry.locators))
                .collect(),
            down: BTreeSet::new(),
        })
    }

    /// Applies the events so far, and returns each one's time with the lookup of `eid` after it.
    pub fn catch_up(&mut self, eid: IpAddr) -> Result<Vec<(Duration, Lookup)>> {
        let mut history = Vec::new();
        self.follow(|cache, at, _| history.push((at, cache.lookup(eid))))?;
        Ok(history)
    }

    /// Applies the events so far. After each, `seen` gets its time and the entry that it updated.
    pub fn follow(&mut self, mut seen: impl FnMut(&Self, Duration, Option<IpNet>)) -> Result {
        loop {
            match self.events.read_until(b'\n', &mut self.line) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Ok(_) if self.line.ends_with(b"\n") => {}
                _ => bail!("{}'s daemon has stopped", self.name),
            }
            let Line { row } = serde_json::from_slice(&std::mem::take(&mut self.line))
                .context(format_args!("an event from {}", self.name))?;
            let updated = match &row.event {
                Event::CacheUpdated(entry) => Some(entry.prefix),
                _ => None,
            };
            self.apply(row.event)?;
            seen(self, Duration::from_nanos(row.monotonic_ns), updated);
        }
    }

    pub fn lookup(&self, eid: IpAddr) -> Lookup {
        let covering = std::iter::successors(Some(IpNet::from(eid)), IpNet::supernet);
        let Some(locators) = covering
            .filter_map(|prefix| self.entries.get(&prefix))
            .next()
        else {
            return Lookup::Miss;
        };
        let usable = locators
            .iter()
            .filter(|locator| !self.down.contains(&locator.address));
        let best = usable.min_by_key(|locator| locator.priority);
        best.map_or(Lookup::Negative, |locator| Lookup::Locator(locator.address))
    }

    fn apply(&mut self, event: Event) -> Result {
        match event {
            Event::CacheUpdated(Entry { prefix, locators }) => {
                for locator in &locators {
                    self.set_up(locator.address, locator.up);
                }
                self.entries.insert(prefix, locators);
            }
            Event::CacheRemoved { prefix } => drop(self.entries.remove(&prefix)),
            Event::LocatorDown { address } => self.set_up(address, false),
            Event::LocatorUp { address } => self.set_up(address, true),
            Event::Missed => bail!("{} made events faster than the lab read them", self.name),
            Event::Other => {}
        }
        Ok(())
    }

    fn set_up(&mut self, address: IpAddr, up: bool) {
        match up {
            true => self.down.remove(&address),
            false => self.down.insert(address),
        };
    }
}
