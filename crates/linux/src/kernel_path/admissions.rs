//! Which senders' packets the kernel decapsulates by itself, and for which hosts.

use std::collections::BTreeMap;
use std::io;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use waypost_map_cache::{Observation, Presence, Snapshot};
use waypost_wire::{Eid, EidPrefix};

use super::filter::{Admission, Filter};

/// Further senders and hosts are served by the TUN path.
const MAX_ADMISSIONS: usize = 16_384;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How often the ETR is told that a sender is still there, so that it would get an SMR.
const REPORT_INTERVAL: Duration = Duration::from_secs(15);

struct Entry {
    /// An EID behind the sender, which an SMR has to name.
    source: Eid,
    packets: u64,
    used: Instant,
    reported: Instant,
}

pub struct Admissions {
    filter: Filter,
    entries: BTreeMap<Admission, Entry>,
}

impl Admissions {
    pub fn new(filter: Filter) -> Self {
        let entries = BTreeMap::new();
        Self { filter, entries }
    }

    pub fn into_filter(self) -> Filter {
        self.filter
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn reset(&mut self, refused_interfaces: &[&str]) -> io::Result<()> {
        self.entries.clear();
        self.filter.replace(refused_interfaces)
    }

    /// Takes what the TUN path has admitted, each with its inner source.
    pub fn add(
        &mut self,
        seen: &[(Admission, Eid)],
        snapshot: &Snapshot,
        now: Instant,
    ) -> io::Result<()> {
        let mut added = Vec::new();
        for &(admission, source) in seen {
            // The host may have left since the packet was seen.
            if is_here(admission.destination, snapshot)
                && self.entries.len() < MAX_ADMISSIONS
                && !self.entries.contains_key(&admission)
            {
                let entry = Entry {
                    source,
                    packets: 0,
                    used: now,
                    reported: now,
                };
                self.entries.insert(admission, entry);
                added.push(admission);
            }
        }
        self.filter.admit(&added)
    }

    /// Gives the packets for hosts that have left `prefixes` back to the TUN path, which sends
    /// them on and tells their senders.
    pub fn follow(&mut self, prefixes: &[EidPrefix], snapshot: &Snapshot) -> io::Result<()> {
        let mut gone = Vec::new();
        for prefix in prefixes {
            let first = Admission {
                destination: prefix.first(),
                from: Ipv4Addr::UNSPECIFIED.into(),
            };
            let inside = self.entries.range(first..).map(|(admission, _)| *admission);
            let inside = inside.take_while(|admission| prefix.contains(admission.destination));
            gone.extend(inside.filter(|admission| !is_here(admission.destination, snapshot)));
        }
        gone.retain(|admission| self.entries.remove(admission).is_some());
        self.filter.revoke(&gone)
    }

    /// Ends the idle admissions, and returns the senders that the ETR should hear of again.
    pub fn note_usage(
        &mut self,
        counts: &[(Admission, u64)],
        now: Instant,
    ) -> io::Result<Vec<Observation>> {
        let mut senders = Vec::new();
        for &(admission, packets) in counts {
            let Some(entry) = self.entries.get_mut(&admission) else {
                continue;
            };
            if std::mem::replace(&mut entry.packets, packets) != packets {
                entry.used = now;
            }
            if entry.used > entry.reported && now - entry.reported >= REPORT_INTERVAL {
                entry.reported = now;
                senders.push(Observation::Correspondent {
                    source: entry.source,
                    destination: admission.destination,
                    from: admission.from,
                });
            }
        }
        let idle = (self.entries).extract_if(.., |_, entry| now - entry.used >= IDLE_TIMEOUT);
        let idle: Vec<_> = idle.map(|(admission, _)| admission).collect();
        self.filter.revoke(&idle).map(|()| senders)
    }
}

fn is_here(eid: Eid, snapshot: &Snapshot) -> bool {
    let local = snapshot.local.lookup(eid);
    local.is_some_and(|local| local.presence == Presence::Here)
}
