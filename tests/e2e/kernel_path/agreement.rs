//! A property: the kernel's routes and the TUN path agree on where a packet may go.
//!
//! Two routers get the same random series of configurations, and only one has the kernel path.
//! After each, whatever that one sends must go where the other sends it, from the first packet on.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, TcpStream};

use ipnet::IpNet;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::support::packets::*;

const ROUNDS: u8 = 25;
/// Enough for the TUN path to use both locators of a mapping.
const FLOWS: u16 = 26;
/// The destinations are the 16 addresses of one small prefix in this site.
const SITE: u8 = 2;

/// For each source and destination, the locators, and whether any packet went by the kernel.
type Outcome = BTreeMap<(IpAddr, IpAddr), (BTreeSet<IpAddr>, bool)>;

struct Router {
    family: Family,
    node: Node,
    host: Node,
    far_end: Node,
    daemon: Daemon,
    extra: &'static str,
}

#[test]
fn the_kernels_routes_and_the_tun_path_agree_through_random_changes() -> Result {
    for (family, seed) in [(Family::V4, 1), (Family::V6, 2)] {
        let (bed, rng) = (testbed!(), &mut StdRng::seed_from_u64(seed));
        let reference = Router::start(&bed, "tun", family, "")?;
        let kernel = Router::start(
            &bed,
            "kernel",
            family,
            "forwarding = { encapsulation = 'vxlan-gpe', assume-vxlan-gpe = true }",
        )?;
        let (mut entries, mut taken_over) = (BTreeMap::new(), 0);
        for round in 0..ROUNDS {
            for _ in 0..3 {
                change(&mut entries, family, rng);
            }
            let config = entries.values().cloned().collect::<String>();
            reference.configure(&config)?;
            kernel.configure(&config)?;
            let allowed = reference.send(round, FLOWS)?;
            wait_until("the kernel to take over all that it may", || {
                let sent = kernel.send(round, 2)?;
                assert!(
                    sent.keys().eq(allowed.keys()),
                    "{config}\n{sent:?}\n{allowed:?}"
                );
                for (pair, (locators, _)) in &sent {
                    assert!(
                        locators.is_subset(&allowed[pair].0),
                        "{pair:?} to {locators:?}\n{config}"
                    );
                }
                Ok(sent.values().all(|&(_, by_kernel)| by_kernel))
            })?;
            taken_over += allowed.len();
        }
        assert!(
            (100..16 * usize::from(ROUNDS)).contains(&taken_over),
            "{taken_over}"
        );
    }
    Ok(())
}

/// Adds, replaces or removes a mapping or a prefix of the router's own site.
fn change(entries: &mut BTreeMap<IpNet, String>, family: Family, rng: &mut StdRng) {
    let address = destination(family, rng.random_range(0..16));
    let length = IpNet::from(address).prefix_len() - rng.random_range(0..=4);
    let prefix = IpNet::new_assert(address, length).trunc();
    let locator = |host: u8, rng: &mut StdRng| {
        let (priority, weight) = (
            [1, 1, 2, 255][rng.random_range(0..4)],
            rng.random_range(0..2),
        );
        format!("{{ address = '192.0.2.{host}', priority = {priority}, weight = {weight} }}")
    };
    let mapping = format!("[[static-mapping]]\nprefix = '{prefix}'");
    let entry = match rng.random_range(0..10) {
        0 => format!("[[database]]\nprefix = '{prefix}'\n"),
        1 => format!("{mapping}\naction = 'drop'\n"),
        2 => format!("{mapping}\naction = 'natively-forward'\n"),
        3..=5 => {
            let victim = entries
                .keys()
                .nth(rng.random_range(0..entries.len().max(1)))
                .copied();
            return victim
                .into_iter()
                .for_each(|prefix| drop(entries.remove(&prefix)));
        }
        _ => {
            let first = rng.random_range(10..13);
            format!(
                "{mapping}\nlocators = [{}, {}]\n",
                locator(first, rng),
                locator(first + 1, rng)
            )
        }
    };
    entries.insert(prefix, entry);
}

fn destination(family: Family, number: u8) -> IpAddr {
    match family.eid(SITE, 0).addr() {
        IpAddr::V4(first) => IpAddr::V4((first.to_bits() + 16 + u32::from(number)).into()),
        IpAddr::V6(first) => IpAddr::V6((first.to_bits() + 16 + u128::from(number)).into()),
    }
}

impl Router {
    fn start(bed: &Testbed, name: &str, family: Family, extra: &'static str) -> Result<Self> {
        let (node, host, far_end) = (
            bed.router(name)?,
            bed.host(&format!("{name}-host"))?,
            bed.host(&format!("{name}-far"))?,
        );
        host.connect_behind(&node, "lan", family.eid(1, 1), family.eid(1, 2))?;
        far_end.connect_behind(&node, "wan", Family::V4.rloc(1), Family::V4.rloc(9))?;
        for locator in (10..14).map(|number| Family::V4.rloc(number)) {
            far_end.links().add_address("eth0", locator)?;
            ping(&node, &far_end, locator.addr())?;
        }
        // A connected subnet, which no mapping takes from the host's own routing.
        let near = destination(family, 12);
        node.links().add_address(
            "wan",
            IpNet::new_assert(near, IpNet::from(near).prefix_len() - 1),
        )?;
        node.sysctl("net.ipv4.fib_multipath_hash_policy", 1)?;
        node.sysctl("net.ipv6.fib_multipath_hash_policy", 1)?;
        let daemon = Daemon::start(&node, &Self::config(family, "", extra)?)?;
        Ok(Self {
            family,
            node,
            host,
            far_end,
            daemon,
            extra,
        })
    }

    fn config(family: Family, entries: &str, extra: &str) -> Result<String> {
        let usual = format!(
            "roles = ['itr', 'etr']\neid-space = '{}'\nprobing.enabled = false\noffloads.gso = false\n\
             forwarding = {{ threads = 1, hold-time = '10ms' }}\n\
             [[rloc]]\naddress = '192.0.2.1'\n[[database]]\nprefix = '{}'\n\
             [[static-mapping]]\nprefix = '{}'\naction = 'drop'\n{entries}",
            family.eid_space(),
            family.eid(1, 0).trunc(),
            family.eid(3, 0).trunc(),
        );
        merged(&usual, extra)
    }

    fn configure(&self, entries: &str) -> Result {
        self.node
            .write_config(&Self::config(self.family, entries, self.extra)?)?;
        self.daemon.cli(&["reload"]).map(drop)
    }

    /// Sends to every destination, from the site and from a stranger.
    fn send(&self, round: u8, flows: u16) -> Result<Outcome> {
        let (family, capture) = (self.family, Capture::start(&self.far_end, "eth0")?);
        let packet = |source: IpNet, port, to| {
            Marks::USUAL.udp_packet(
                SocketAddr::new(source.addr(), port),
                SocketAddr::new(to, 9),
                1,
                &[round],
            )
        };
        let mut packets = Vec::new();
        for to in (0..16).map(|number| destination(family, number)) {
            packets.extend((0..flows).map(|flow| packet(family.eid(1, 2), 5000 + flow, to)));
            packets.push(packet(family.eid(8, 2), 5000, to));
        }
        send_raw(&self.host, &packets)?;
        // The TUN path answers this with an ICMP error, after it has sent all that came before.
        let refused = self.host.run(|| {
            TcpStream::connect_timeout(&SocketAddr::new(family.eid(3, 2).addr(), 9), PATIENCE)
        });
        assert!(refused.is_err_and(|error| error.kind() != ErrorKind::TimedOut));
        let mut outcome = Outcome::new();
        // A held packet of an earlier round may have been released.
        for packet in Tunnelled::all(&capture)
            .iter()
            .filter(|packet| packet.inner.ends_with(&[round]))
        {
            let (locators, by_kernel) = outcome
                .entry(addresses(&packet.inner).expect("IP"))
                .or_default();
            locators.insert(packet.to);
            *by_kernel |= packet.is_gpe;
        }
        Ok(outcome)
    }
}
