//! The nftables table in front of the VXLAN-GPE device.
//!
//! The device would decapsulate anything, for any instance, and the kernel's `local` table would
//! deliver it before any routing rule of ours could object. So a packet reaches the device only if
//! the TUN path has already admitted one like it: same sender, same instance, same destination.
//! Any other has its UDP port changed to LISP's. A VXLAN-GPE header reads as a LISP header with an
//! instance ID, so the TUN path then judges, counts and forwards the packet as it would any.
//!
//! The table also notes which destinations the kernel sends to, since routes count no packets.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use waypost_wire::{DATA_PORT, Eid, InstanceId};

use super::attributes::octets;
use super::names::PORT;
use super::nftables::{self, Batch, Field, Header, REGISTER, Rule, SetKind};
use crate::netlink::message::address;
use crate::netlink::{Family, Netlink};

/// The I and P flags: the header has an instance ID and names the next protocol.
const DATA_FLAGS: u8 = 0x0c;
/// The O flag as well, which marks a packet for the router itself.
pub const PROBE_FLAGS: u8 = 0x0d;
/// After the host's own firewall, which so sees the port that the packet came to.
const PRIORITY: u32 = 1000;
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

/// Dropping it leaves the table in place: see [`remove`].
pub struct Filter {
    netlink: Netlink,
    table_flags: u32,
    probe_port: u16,
}

impl Filter {
    /// Nothing that arrives on the `refused` interfaces reaches the device.
    pub fn install(refused: &[&str], probe_port: u16) -> io::Result<Self> {
        let mut filter = Self {
            netlink: Netlink::open_netfilter()?,
            table_flags: nftables::OWNED_AND_PERSISTENT,
            probe_port,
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
        batch.delete_table();
        self.fill(batch, refused)
    }

    pub fn admit(&mut self, admissions: &[Admission]) -> io::Result<()> {
        self.edit(admissions, Batch::add_element)
    }

    pub fn revoke(&mut self, admissions: &[Admission]) -> io::Result<()> {
        self.edit(admissions, Batch::delete_element)
    }

    fn edit(
        &mut self,
        admissions: &[Admission],
        edit: fn(&mut Batch, &str, &[u8]),
    ) -> io::Result<()> {
        for some in admissions.chunks(nftables::ELEMENTS_PER_BATCH) {
            let mut batch = Batch::default();
            for &Admission { destination, from } in some {
                let set = admitted_set(Family::of(from), Family::of(destination.address));
                let instance = (destination.instance.0 << 8).to_be_bytes().to_vec();
                let key = [instance, octets(destination.address), octets(from)].concat();
                edit(&mut batch, &set, &key);
            }
            batch.commit(&mut self.netlink)?;
        }
        Ok(())
    }

    fn fill(&mut self, mut batch: Batch, refused: &[&str]) -> io::Result<()> {
        batch.add_table(self.table_flags);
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

/// Removes the table, once its [`Filter`] is gone.
pub fn remove() -> io::Result<()> {
    let mut batch = Batch::default();
    batch.delete_table();
    match batch.commit(&mut Netlink::open_netfilter()?) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        result => result,
    }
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
    let unchecked = udp.clone().udp_has(6, &[0, 0]);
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
    // The key leaves out the inner source, so the kinds that the TUN path refuses are named here
    // by their first 16 bits: unspecified, loopback, link-local and multicast.
    let unroutable: &[(u16, u16)] = match inner {
        Family::V4 => &[
            (0, 0xff),
            (0x7f00, 0x7fff),
            (0xa9fe, 0xa9fe),
            (0xe000, 0xffff),
        ],
        Family::V6 => &[(0, 0), (0xfe80, 0xffff)],
    };
    let mut rule = carrying(inner).meta_is(libc::NFT_META_NFPROTO, protocol);
    for &(low, high) in unroutable {
        let source = rule.load(
            REGISTER,
            Header::Udp,
            INNER_PACKET + source_offset(inner),
            2,
        );
        rule = source.outside_range(low, high);
    }
    let register = REGISTER + 1 + field(inner).length() / 4;
    let length = field(outer).length();
    let rule =
        load_destination(rule, inner).load(register, Header::Ip, source_offset(outer), length);
    batch.add_rule("received", rule.in_set(&set).accept());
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

fn sent_set(inner: Family) -> String {
    format!("sent-{inner:?}").to_lowercase()
}
