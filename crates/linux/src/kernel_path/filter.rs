//! The nftables tables before and behind the VXLAN-GPE device.
//!
//! The device would decapsulate anything, for any instance, and the kernel's `local` table would
//! deliver it before any routing rule of ours could object. So a packet reaches the device only if
//! the TUN path has already admitted one like it: same sender, same instance, same destination.
//! Any other has its UDP port changed to LISP's. A VXLAN-GPE header reads as a LISP header with an
//! instance ID, so the TUN path then judges, counts and forwards the packet as it would any.
//!
//! That judges the outer packet, which is not always what the device gets. The kernel splits a UDP
//! burst, and reassembles IPv6 fragments, after the input hook. So a second table judges each packet
//! that comes out of the device, by its own instance and addresses, and drops all that the first has
//! not marked. It is of the `netdev` family, since no other can read a packet's tunnel ID.
//!
//! The first table also notes which destinations the kernel sends to, since routes count no packets.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use waypost_wire::{DATA_PORT, Eid, InstanceId};

use super::names::{DEVICE, PORT};
use super::nftables::{self, Batch, Field, Header, REGISTER, Rule, SetKind, Table};
use crate::netlink::message::{address, octets};
use crate::netlink::{Family, Netlink};

/// The I and P flags: the header has an instance ID and names the next protocol.
const DATA_FLAGS: u8 = 0x0c;
/// The O flag as well, which marks a packet for the router itself.
pub const PROBE_FLAGS: u8 = 0x0d;
/// After the host's own firewall, which so sees the port that the packet came to.
const PRIORITY: u32 = 1000;
/// The mark of an admitted packet, from the input hook until it is out of the device. The segments
/// of a burst inherit it. It spells "LISP".
const ADMITTED: u32 = 0x4c49_5350;
/// Offsets from the start of the UDP header.
const GPE_HEADER: u32 = 8;
const INSTANCE: u32 = 12;
const INNER_PACKET: u32 = 16;
/// How often [`read_usage`] must be called to miss no destination.
pub const USAGE_INTERVAL: Duration = Duration::from_secs(5);
const MAX_DESTINATIONS: u32 = 16_384;

/// One sender's packets for one host of this site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Admission {
    pub destination: Eid,
    pub from: IpAddr,
}

#[derive(Default)]
pub struct Usage {
    /// Destinations that the kernel has encapsulated for lately.
    pub sent_to: Vec<Eid>,
    /// The packets that each admission has let through so far.
    pub admitted: Vec<(Admission, u64)>,
}

/// Dropping it leaves the tables in place: see [`remove`].
pub struct Filter {
    netlink: Netlink,
    table_flags: u32,
    probe_port: u16,
    /// How many admissions each host has. The `netdev` table lists those that have any.
    hosts: BTreeMap<Eid, usize>,
}

impl Filter {
    /// Nothing that arrives on the `refused` interfaces gets through the device, which must exist.
    pub fn install(refused: &[&str], probe_port: u16) -> io::Result<Self> {
        let mut filter = Self {
            netlink: Netlink::open_netfilter()?,
            table_flags: nftables::OWNED_AND_PERSISTENT,
            probe_port,
            hosts: BTreeMap::new(),
        };
        if filter.fill(Batch::default(), refused).is_err() {
            filter.table_flags = 0;
            filter.fill(Batch::default(), refused)?;
        }
        Ok(filter)
    }

    /// Starts afresh, with nothing admitted.
    pub fn replace(&mut self, refused: &[&str]) -> io::Result<()> {
        let mut batch = Batch::default();
        for table in Table::BOTH {
            batch.select(table).delete_table();
        }
        self.hosts.clear();
        self.fill(batch, refused)
    }

    /// None of them may be admitted already.
    pub fn admit(&mut self, admissions: &[Admission]) -> io::Result<()> {
        self.edit(admissions, Batch::add_element, |count| count + 1)
    }

    /// Each of them must be admitted.
    pub fn revoke(&mut self, admissions: &[Admission]) -> io::Result<()> {
        self.edit(admissions, Batch::delete_element, |count| {
            count.saturating_sub(1)
        })
    }

    /// Gives the TUN path all data for the port and drops probes, in one step. That lasts until the
    /// returned socket is closed. The device is left to `remove_device`, before its table goes.
    pub fn redirect_all(
        mut self,
        remove_device: impl FnOnce() -> io::Result<bool>,
    ) -> io::Result<Netlink> {
        let mut batch = Batch::default();
        batch.select(Table::Inet).delete_table();
        batch.add_table(nftables::OWNED);
        redirect(&mut batch, "to-lisp", DATA_PORT);
        hook(&mut batch, "input", libc::NF_INET_LOCAL_IN, "received");
        batch.add_rule(
            "received",
            Rule::default().udp_has(GPE_HEADER, &[PROBE_FLAGS]).drop(),
        );
        batch.add_rule("received", Rule::default().go_to("to-lisp"));
        batch.commit(&mut self.netlink)?;

        remove_device()?;
        let mut batch = Batch::default();
        batch.select(Table::Netdev).delete_table();
        batch.commit(&mut self.netlink).map(|()| self.netlink)
    }

    fn edit(
        &mut self,
        admissions: &[Admission],
        edit: fn(&mut Batch, &str, &[u8]),
        recount: fn(usize) -> usize,
    ) -> io::Result<()> {
        // An admission may change an element in each table.
        for some in admissions.chunks(nftables::ELEMENTS_PER_BATCH / 2) {
            let mut batch = Batch::default();
            for &Admission { destination, from } in some {
                let (id, inner) = (destination.instance.0, Family::of(destination.address));
                let host = octets(destination.address);
                let key = [&(id << 8).to_be_bytes()[..], &host[..], &octets(from)[..]].concat();
                edit(
                    batch.select(Table::Inet),
                    &admitted_set(Family::of(from), inner),
                    &key,
                );

                let before = self.hosts.remove(&destination).unwrap_or(0);
                let after = recount(before);
                if after > 0 {
                    self.hosts.insert(destination, after);
                }
                if before == 0 || after == 0 {
                    let key = [&id.to_ne_bytes()[..], &host[..]].concat();
                    edit(batch.select(Table::Netdev), &hosts_set(inner), &key);
                }
            }
            batch.commit(&mut self.netlink)?;
        }
        Ok(())
    }

    fn fill(&mut self, mut batch: Batch, refused: &[&str]) -> io::Result<()> {
        batch.select(Table::Netdev).add_table(self.table_flags);
        judge_decapsulated(&mut batch);

        batch.select(Table::Inet).add_table(self.table_flags);
        redirect(&mut batch, "to-lisp", DATA_PORT);
        redirect(&mut batch, "to-prober", self.probe_port);
        hook(&mut batch, "input", libc::NF_INET_LOCAL_IN, "received");
        hook(&mut batch, "output", libc::NF_INET_LOCAL_OUT, "sent");

        if !refused.is_empty() {
            batch.add_set("refused", &[Field::InterfaceName], SetKind::Plain);
            for name in refused {
                let mut key = name.as_bytes().to_vec();
                key.resize(libc::IFNAMSIZ, 0);
                batch.add_element("refused", &key);
            }
            let name = Rule::default().load_meta(libc::NFT_META_IIFNAME);
            batch.add_rule("received", name.in_set("refused").go_to("to-lisp"));
        }
        for inner in Family::BOTH {
            note_destinations(&mut batch, inner);
            for outer in Family::BOTH {
                accept_admitted(&mut batch, outer, inner);
            }
        }
        let probe = Rule::default().udp_has(GPE_HEADER, &[PROBE_FLAGS]);
        batch.add_rule("received", probe.go_to("to-prober"));
        batch.add_rule("received", Rule::default().go_to("to-lisp"));
        batch.commit(&mut self.netlink)
    }
}

/// Removes the tables, once their [`Filter`] is gone.
pub fn remove() -> io::Result<()> {
    Table::BOTH.into_iter().try_for_each(|table| {
        let mut batch = Batch::default();
        batch.select(table).delete_table();
        match batch.commit(&mut Netlink::open_netfilter()?) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    })
}

/// Takes milliseconds when the sets are full, so it is not for the control task.
pub fn read_usage() -> io::Result<Usage> {
    let (mut netlink, mut usage) = (Netlink::open_netfilter()?, Usage::default());
    for inner in Family::BOTH {
        nftables::elements(&mut netlink, &sent_set(inner), |key, _| {
            usage
                .sent_to
                .extend(read_key(key, inner).map(|(eid, _)| eid));
        })?;
        for outer in Family::BOTH {
            nftables::elements(&mut netlink, &admitted_set(outer, inner), |key, packets| {
                if let Some((destination, Some(from))) = read_key(key, inner) {
                    usage
                        .admitted
                        .push((Admission { destination, from }, packets));
                }
            })?;
        }
    }
    Ok(usage)
}

/// A key is the header's second word, the inner destination, and perhaps the outer source.
fn read_key(key: &[u8], inner: Family) -> Option<(Eid, Option<IpAddr>)> {
    let (word, rest) = key.split_first_chunk()?;
    let (destination, from) = rest.split_at_checked(field(inner).length() as usize)?;
    let eid = Eid {
        instance: InstanceId(u32::from_be_bytes(*word) >> 8),
        address: address(destination)?,
    };
    Some((eid, address(from)))
}

/// Sends the VXLAN-GPE packets that pass a hook to `chain`.
fn hook(batch: &mut Batch, name: &str, hook: i32, chain: &str) {
    batch.add_chain(chain, None);
    batch.add_chain(name, Some((hook, PRIORITY)));
    let udp = Rule::default().meta_is(libc::NFT_META_L4PROTO, libc::IPPROTO_UDP);
    batch.add_rule(name, udp.udp_has(2, &PORT.to_be_bytes()).go_to(chain));
}

fn redirect(batch: &mut Batch, chain: &str, port: u16) {
    batch.add_chain(chain, None);
    let udp = Rule::default().meta_is(libc::NFT_META_L4PROTO, libc::IPPROTO_UDP);
    // A zero checksum means that there is none, and must not be updated.
    let unchecked = udp.clone().udp_has(nftables::UDP_CHECKSUM_OFFSET, &[0, 0]);
    batch.add_rule(chain, unchecked.set_destination_port(port, false).accept());
    batch.add_rule(chain, udp.set_destination_port(port, true).accept());
    // The port could not be written, for want of memory.
    batch.add_rule(chain, Rule::default().drop());
}

fn accept_admitted(batch: &mut Batch, outer: Family, inner: Family) {
    let set = admitted_set(outer, inner);
    let key = [Field::Word, field(inner), field(outer)];
    batch.add_set(&set, &key, SetKind::Counting);
    let protocol = match outer {
        Family::V4 => libc::NFPROTO_IPV4,
        Family::V6 => libc::NFPROTO_IPV6,
    };
    let rule = carrying(inner).meta_is(libc::NFT_META_NFPROTO, protocol);
    let rule = with_routable_source(rule, inner, Header::Udp, INNER_PACKET);
    let register = REGISTER + 1 + field(inner).length() / 4;
    let length = field(outer).length();
    let rule =
        load_destination(rule, inner).load(register, Header::Ip, source_offset(outer), length);
    batch.add_rule("received", rule.in_set(&set).set_mark(ADMITTED).accept());
}

/// The mark vouches for the sender and the link, which all segments of a burst share. The rest is
/// read from the packet itself.
fn judge_decapsulated(batch: &mut Batch) {
    let chain = "decapsulated";
    batch.add_ingress_chain(chain, DEVICE);
    for (inner, ether_type) in [(Family::V4, libc::ETH_P_IP), (Family::V6, libc::ETH_P_IPV6)] {
        let (set, length) = (hosts_set(inner), field(inner).length());
        batch.add_set(&set, &[Field::Word, field(inner)], SetKind::Plain);
        let rule = Rule::default().mark_is(ADMITTED).ether_type_is(ether_type);
        let rule = with_routable_source(rule, inner, Header::Ip, 0).load_tunnel_id();
        let rule = rule.load(
            REGISTER + 1,
            Header::Ip,
            source_offset(inner) + length,
            length,
        );
        // What comes out of a TUN device has no mark either.
        batch.add_rule(chain, rule.in_set(&set).set_mark(0).accept());
    }
    batch.add_rule(chain, Rule::default().count().drop());
}

/// No key has the inner source, so the kinds that the TUN path refuses are named here by their first
/// 16 bits: unspecified, loopback, link-local and multicast. The inner packet is at `start`.
fn with_routable_source(rule: Rule, inner: Family, header: Header, start: u32) -> Rule {
    let unroutable: &[(u16, u16)] = match inner {
        Family::V4 => &[
            (0, 0xff),
            (0x7f00, 0x7fff),
            (0xa9fe, 0xa9fe),
            (0xe000, 0xffff),
        ],
        Family::V6 => &[(0, 0), (0xfe80, 0xffff)],
    };
    let source = rule.load(REGISTER, header, start + source_offset(inner), 2);
    (unroutable.iter()).fold(source, |rule, &(low, high)| rule.outside_range(low, high))
}

fn note_destinations(batch: &mut Batch, inner: Family) {
    let kind = SetKind::FilledByPackets {
        size: MAX_DESTINATIONS,
        timeout: 2 * USAGE_INTERVAL,
    };
    batch.add_set(&sent_set(inner), &[Field::Word, field(inner)], kind);
    let rule = load_destination(carrying(inner), inner);
    batch.add_rule("sent", rule.add_to(&sent_set(inner)).accept());
}

fn carrying(inner: Family) -> Rule {
    let next_protocol = match inner {
        Family::V4 => 1,
        Family::V6 => 2,
    };
    Rule::default().udp_has(GPE_HEADER, &[DATA_FLAGS, 0, 0, next_protocol])
}

fn load_destination(rule: Rule, inner: Family) -> Rule {
    let length = field(inner).length();
    let offset = INNER_PACKET + source_offset(inner) + length;
    let instance = rule.load(REGISTER, Header::Udp, INSTANCE, 4);
    instance.load(REGISTER + 1, Header::Udp, offset, length)
}

fn source_offset(family: Family) -> u32 {
    match family {
        Family::V4 => 12,
        Family::V6 => 8,
    }
}

fn field(family: Family) -> Field {
    match family {
        Family::V4 => Field::Ipv4,
        Family::V6 => Field::Ipv6,
    }
}

fn admitted_set(outer: Family, inner: Family) -> String {
    format!("admitted-{inner:?}-in-{outer:?}").to_lowercase()
}

fn hosts_set(inner: Family) -> String {
    format!("hosts-{inner:?}").to_lowercase()
}

fn sent_set(inner: Family) -> String {
    format!("sent-{inner:?}").to_lowercase()
}
