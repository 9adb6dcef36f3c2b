//! The map-cache alone: lookups and updates.

use std::hint::black_box;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use nix::time::ClockId;
use prefix_trie::joint::JointPrefixMap;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use waypost_map_cache::{
    Forwarding, LOOKUP_BURST, Mapping, Origin, Snapshot, SnapshotWriter, UseFlag,
};
use waypost_testbed::{Error, Result};
use waypost_time::Moment;
use waypost_wire::{Action, Eid, EidPrefix, InstanceId};

use crate::arguments::Arguments;
use crate::report::{Line, Target};

const LARGE: usize = 1_000_000;
const SMALL: usize = 10_000;
const LOOKUPS: usize = 1_000_000;
const UPDATES: usize = 50_000;

/// Draws the prefixes of a table.
pub type Shape = fn(&mut StdRng) -> IpNet;

/// From /16 to /24 and skewed towards /24, like the Internet's table.
pub fn ipv4(random: &mut StdRng) -> IpNet {
    let shorter = random.random::<u32>().trailing_ones().min(8) as u8;
    Ipv4Net::new_assert(Ipv4Addr::from_bits(random.random()), 24 - shorter).into()
}

/// From /32 to /64, anywhere in 2000::/3.
pub fn ipv6(random: &mut StdRng) -> IpNet {
    let address = Ipv6Addr::from_bits(1 << 125 | random.random::<u128>() >> 3);
    Ipv6Net::new_assert(address, random.random_range(32..=64)).into()
}

/// Hosts scattered over 1,000 subnets.
pub fn ipv6_hosts(random: &mut StdRng) -> IpNet {
    let subnet = 0x2001_0db8 << 32 | random.random_range(0..1000u128);
    Ipv6Net::from(Ipv6Addr::from_bits(
        subnet << 64 | u128::from(random.random::<u64>()),
    ))
    .into()
}

struct Table {
    prefixes: Vec<EidPrefix>,
    snapshot: Snapshot,
    publisher: SnapshotWriter,
}

impl Table {
    fn new(shape: Shape, size: usize) -> Self {
        let mut random = StdRng::seed_from_u64(1);
        let (mut prefixes, mut snapshot) = (Vec::new(), Snapshot::default());
        while prefixes.len() < size {
            let prefix = EidPrefix::new(InstanceId(0), shape(&mut random));
            if snapshot.mappings.insert(prefix, mapping()).is_none() {
                prefixes.push(prefix);
            }
        }
        Self {
            prefixes,
            snapshot,
            publisher: SnapshotWriter::default(),
        }
    }

    fn sample(&self, count: usize, random: &mut StdRng) -> Vec<EidPrefix> {
        (0..count)
            .filter_map(|_| self.prefixes.choose(random).copied())
            .collect()
    }
}

fn mapping() -> Arc<Mapping> {
    Arc::new(Mapping {
        forwarding: Forwarding::Negative(Action::Drop),
        origin: Origin::Subscription,
        map_version: 0,
        ttl_minutes: 1440,
        learned: Moment::default(),
        updated: Moment::default(),
        owner: 0,
        used: UseFlag::default(),
    })
}

pub fn lookups(arguments: &Arguments, row: &str, shape: Shape) -> Result {
    let table = Table::new(shape, LARGE);
    let ours = &table.snapshot.mappings;
    let entry = |prefix: &EidPrefix| Some((prefix.net(), Arc::clone(ours.get(*prefix)?)));
    let theirs: JointPrefixMap<IpNet, Arc<Mapping>> =
        table.prefixes.iter().filter_map(entry).collect();
    let sample = table.sample(LOOKUPS, &mut StdRng::seed_from_u64(2));
    let eids: Vec<Eid> = sample.iter().map(|prefix| prefix.last()).collect();

    let in_bursts = || {
        let bursts = black_box(&eids).chunks(LOOKUP_BURST);
        time_lookups(bursts.flat_map(|burst| ours.lookup_burst(burst.iter().copied())))
    };
    let singly = || time_lookups(black_box(&eids).iter().map(|eid| ours.lookup(*eid)));
    let lookup_theirs = |eid: &Eid| Some(theirs.get_lpm(&eid.address.into())?.1);
    let theirs = || time_lookups(black_box(&eids).iter().map(lookup_theirs));
    let mut contenders: [&dyn Fn() -> (f64, usize); 3] = [&in_bursts, &singly, &theirs];
    let mut first_digest = None;
    let samples = arguments.take_turns(&mut contenders, |contender| {
        let (rate, digest) = contender();
        if *first_digest.get_or_insert(digest) != digest {
            return Err(Error::new("the tables gave different answers"));
        }
        Ok([rate])
    })?;
    for (what, [ours], target) in [
        ("In bursts", &samples[0], Target::AtLeast(3.0, 5.0)),
        ("One by one", &samples[1], Target::AtLeast(1.0, 3.0)),
    ] {
        Line::new(what, ours, "million/s", target)
            .against("prefix-trie", &samples[2][0])
            .print(row);
    }
    Ok(())
}

/// Millions of lookups a second, and a digest of which mappings they found.
fn time_lookups<'a>(lookups: impl Iterator<Item = Option<&'a Arc<Mapping>>>) -> (f64, usize) {
    let start = cpu_time();
    let digest = lookups.flatten().fold(0usize, |digest, mapping| {
        digest.rotate_left(1) ^ Arc::as_ptr(mapping).addr()
    });
    (
        LOOKUPS as f64 / 1e6 / (cpu_time() - start).as_secs_f64(),
        digest,
    )
}

/// Each update allocates a mapping, copies a path, swaps, and frees the path that it replaced.
pub fn updates(arguments: &Arguments, row: &str, shape: Shape) -> Result {
    let mut tables = [LARGE, SMALL].map(|size| Table::new(shape, size));
    let mut random = StdRng::seed_from_u64(3);
    let samples = arguments.take_turns(&mut tables, |table| {
        let prefixes = table.sample(UPDATES, &mut random);
        let start = cpu_time();
        for prefix in prefixes {
            table.snapshot.mappings.insert(prefix, mapping());
            table.publisher.publish(table.snapshot.clone());
        }
        Ok([(cpu_time() - start).as_secs_f64() * 1e6 / UPDATES as f64])
    })?;
    let ([large], [small]) = (&samples[0], &samples[1]);
    Line::new(
        "Among 1,000,000 prefixes",
        large,
        "µs",
        Target::AtMost(3.0, 1.5),
    )
    .against("Among 10,000", small)
    .print(row);
    Ok(())
}

/// This thread's, so that other work on the machine does not count.
fn cpu_time() -> Duration {
    let time = ClockId::CLOCK_THREAD_CPUTIME_ID.now();
    time.expect("Linux has this clock").into()
}
