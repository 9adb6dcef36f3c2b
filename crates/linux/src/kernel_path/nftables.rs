//! As much of nftables' netlink interface as the filter needs. The numbers are those of
//! `linux/netfilter/nf_tables.h`.

use std::io;
use std::io::ErrorKind::{Interrupted, WouldBlock};
use std::time::Duration;

use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP};

use super::attributes::{self, Attributes, new};
use crate::netlink::Netlink;

/// Not `waypost`, which the firewall guide gives to a table of the operator's.
const TABLE: &str = "waypost-gpe";
/// Only the socket that made the table may change it, so `nft flush ruleset` leaves it.
pub const OWNED: u32 = 2;
/// It also outlives that socket (Linux 6.9).
pub const OWNED_AND_PERSISTENT: u32 = OWNED | 4;
/// The first 32-bit register. A longer value runs on into the next ones.
pub const REGISTER: u32 = 8;
/// Keeps a batch within the socket's buffer.
pub const ELEMENTS_PER_BATCH: usize = 512;
const LIST_ELEMENT: u16 = 1;
const VALUE: u16 = 1;
const TUNNEL_ID: u32 = 1;
const INTERNET_CHECKSUM: u32 = 1;
pub const UDP_CHECKSUM_OFFSET: u32 = 6;

/// The two tables have one name, and differ in their family.
#[derive(Clone, Copy, Default)]
pub enum Table {
    #[default]
    Inet = libc::NFPROTO_INET as isize,
    Netdev = libc::NFPROTO_NETDEV as isize,
}

impl Table {
    pub const BOTH: [Self; 2] = [Self::Inet, Self::Netdev];

    /// Every message starts with the family and the table's name.
    fn message(self) -> Attributes {
        Attributes::after(&[self as u8, 0, 0, 0]).text(1, TABLE)
    }
}

/// Changes to the tables, which the kernel makes all at once or not at all.
#[derive(Default)]
pub struct Batch {
    messages: Vec<(u16, u16, Vec<u8>)>,
    table: Table,
}

impl Batch {
    /// The changes that follow are to this table.
    pub fn select(&mut self, table: Table) -> &mut Self {
        self.table = table;
        self
    }

    pub fn add_table(&mut self, flags: u32) {
        self.push(
            libc::NFT_MSG_NEWTABLE,
            NLM_F_CREATE,
            self.table.message().network(2, flags),
        );
    }

    pub fn delete_table(&mut self) {
        self.push(libc::NFT_MSG_DELTABLE, 0, self.table.message());
    }

    /// With a hook and a priority, packets enter the chain by themselves.
    pub fn add_chain(&mut self, name: &str, hook: Option<(i32, u32)>) {
        let mut chain = self.table.message().text(3, name);
        if let Some((hook, priority)) = hook {
            let hook = new().network(1, hook as u32).network(2, priority);
            chain = chain.nest(4, hook).text(7, "filter");
        }
        self.push(libc::NFT_MSG_NEWCHAIN, NLM_F_CREATE, chain);
    }

    /// A chain for all that comes out of `device`, which must exist.
    pub fn add_ingress_chain(&mut self, name: &str, device: &str) {
        let hook = new().network(1, libc::NF_NETDEV_INGRESS as u32);
        let hook = hook.network(2, 0).text(3, device);
        let chain = self
            .table
            .message()
            .text(3, name)
            .nest(4, hook)
            .text(7, "filter");
        self.push(libc::NFT_MSG_NEWCHAIN, NLM_F_CREATE, chain);
    }

    pub fn add_rule(&mut self, chain: &str, rule: Rule) {
        let rule = self.table.message().text(2, chain).nest(4, rule.0);
        self.push(libc::NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND, rule);
    }

    pub fn add_set(&mut self, name: &str, key: &[Field], kind: SetKind) {
        let key_type = key.iter().fold(0, |all, field| all << 6 | *field as u32);
        let length = key.iter().map(|field| field.length()).sum();
        let set = self
            .table
            .message()
            .text(2, name)
            .network(4, key_type)
            .network(5, length);
        let set = set.network(10, self.messages.len() as u32);
        let set = match kind {
            SetKind::Plain => set,
            SetKind::Counting => set.nest(17, new().text(1, "counter")),
            SetKind::FilledByPackets { size, timeout } => set
                .network(3, (libc::NFT_SET_TIMEOUT | libc::NFT_SET_EVAL) as u32)
                .nest(9, new().network(1, size))
                .bytes(11, &(timeout.as_millis() as u64).to_be_bytes()),
        };
        self.push(libc::NFT_MSG_NEWSET, NLM_F_CREATE, set);
    }

    pub fn add_element(&mut self, set: &str, key: &[u8]) {
        self.push(
            libc::NFT_MSG_NEWSETELEM,
            NLM_F_CREATE,
            element(self.table, set, key),
        );
    }

    pub fn delete_element(&mut self, set: &str, key: &[u8]) {
        self.push(libc::NFT_MSG_DELSETELEM, 0, element(self.table, set, key));
    }

    pub fn commit(mut self, netlink: &mut Netlink) -> io::Result<()> {
        let Some(last) = self.messages.last_mut() else {
            return Ok(());
        };
        last.1 |= NLM_F_ACK;
        let marker = |kind: i32| {
            (
                kind as u16,
                0,
                vec![0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8],
            )
        };
        self.messages.insert(0, marker(libc::NFNL_MSG_BATCH_BEGIN));
        self.messages.push(marker(libc::NFNL_MSG_BATCH_END));
        netlink.request_batch(&self.messages)
    }

    fn push(&mut self, kind: i32, flags: u16, attributes: Attributes) {
        self.messages
            .push((message_type(kind), flags, attributes.0));
    }
}

/// Calls `each` with every key of a set in the `inet` table, and its packets if the set counts.
pub fn elements(
    netlink: &mut Netlink,
    set: &str,
    mut each: impl FnMut(&[u8], u64),
) -> io::Result<()> {
    let (kind, body) = (
        message_type(libc::NFT_MSG_GETSETELEM),
        Table::Inet.message().text(2, set),
    );
    let dumped = netlink.exchange_bytes(kind, NLM_F_DUMP, &body.0, |message| {
        let list = message
            .body()
            .get(4..)
            .and_then(|rest| attributes::find(rest, &[3]));
        for element in attributes::all(list.unwrap_or_default(), LIST_ELEMENT) {
            let packets = attributes::find(element, &[7, 2, 2]).and_then(<[u8]>::first_chunk);
            if let Some(key) = attributes::find(element, &[1, VALUE]) {
                each(key, packets.map_or(0, |&count| u64::from_be_bytes(count)));
            }
        }
    });
    match dumped {
        // A busy set may never hold still. What this dump skipped, a later one will have.
        Err(error) if matches!(error.kind(), Interrupted | WouldBlock) => Ok(()),
        result => result,
    }
}

/// One part of a set's key. The number only tells `nft list` how to print it.
#[derive(Clone, Copy)]
pub enum Field {
    Ipv4 = 7,
    Ipv6 = 8,
    Word = 19,
    InterfaceName = 41,
}

impl Field {
    pub fn length(self) -> u32 {
        match self {
            Self::Ipv4 | Self::Word => 4,
            Self::Ipv6 | Self::InterfaceName => 16,
        }
    }
}

pub enum SetKind {
    Plain,
    /// Each element counts the packets that match it.
    Counting,
    FilledByPackets {
        size: u32,
        timeout: Duration,
    },
}

/// Where in a packet an offset counts from.
#[derive(Clone, Copy)]
pub enum Header {
    Ip = 1,
    Udp = 2,
}

/// A rule's expressions. A packet leaves the rule at the first that does not match.
#[derive(Clone, Default)]
pub struct Rule(Attributes);

impl Rule {
    pub fn load(self, register: u32, header: Header, offset: u32, length: u32) -> Self {
        self.with(
            "payload",
            place(header, offset, length).network(1, register),
        )
    }

    pub fn load_meta(self, key: i32) -> Self {
        self.with("meta", new().network(1, REGISTER).network(2, key as u32))
    }

    pub fn meta_is(self, key: i32, value: i32) -> Self {
        self.load_meta(key).equals(&[value as u8])
    }

    /// The register, and so a set's key, has the ID in the host's byte order.
    pub fn load_tunnel_id(self) -> Self {
        self.with("tunnel", new().network(1, TUNNEL_ID).network(2, REGISTER))
    }

    pub fn ether_type_is(self, ether_type: i32) -> Self {
        let loaded = self.load_meta(libc::NFT_META_PROTOCOL);
        loaded.equals(&(ether_type as u16).to_be_bytes())
    }

    pub fn mark_is(self, mark: u32) -> Self {
        self.load_meta(libc::NFT_META_MARK)
            .equals(&mark.to_ne_bytes())
    }

    pub fn set_mark(self, mark: u32) -> Self {
        let write = new()
            .network(2, libc::NFT_META_MARK as u32)
            .network(3, REGISTER);
        self.load_value(&mark.to_ne_bytes()).with("meta", write)
    }

    pub fn count(self) -> Self {
        self.with("counter", new())
    }

    pub fn udp_has(self, offset: u32, value: &[u8]) -> Self {
        let loaded = self.load(REGISTER, Header::Udp, offset, value.len() as u32);
        loaded.equals(value)
    }

    /// The register's first 16 bits are neither `low`, `high`, nor between them.
    pub fn outside_range(self, low: u16, high: u16) -> Self {
        let bound = |value: u16| data(&value.to_be_bytes());
        let range = new().network(1, REGISTER).network(2, 1);
        self.with("range", range.nest(3, bound(low)).nest(4, bound(high)))
    }

    pub fn in_set(self, set: &str) -> Self {
        self.with("lookup", new().text(1, set).network(2, REGISTER))
    }

    pub fn add_to(self, set: &str) -> Self {
        self.with(
            "dynset",
            new().text(1, set).network(3, 0).network(4, REGISTER),
        )
    }

    pub fn set_destination_port(self, port: u16, has_checksum: bool) -> Self {
        let mut write = place(Header::Udp, 2, 2).network(5, REGISTER);
        // Recent kernels refuse the offset of a checksum that is not to be updated.
        if has_checksum {
            write = write.network(6, INTERNET_CHECKSUM);
            write = write.network(7, UDP_CHECKSUM_OFFSET);
        }
        self.load_value(&port.to_be_bytes()).with("payload", write)
    }

    pub fn accept(self) -> Self {
        self.verdict(new().network(1, libc::NF_ACCEPT as u32))
    }

    pub fn drop(self) -> Self {
        self.verdict(new().network(1, libc::NF_DROP as u32))
    }

    pub fn go_to(self, chain: &str) -> Self {
        self.verdict(new().network(1, libc::NFT_GOTO as u32).text(2, chain))
    }

    fn load_value(self, value: &[u8]) -> Self {
        self.with("immediate", new().network(1, REGISTER).nest(2, data(value)))
    }

    fn equals(self, value: &[u8]) -> Self {
        let comparison = new().network(1, REGISTER).network(2, 0);
        self.with("cmp", comparison.nest(3, data(value)))
    }

    fn verdict(self, verdict: Attributes) -> Self {
        self.with(
            "immediate",
            new().network(1, 0).nest(2, new().nest(2, verdict)),
        )
    }

    fn with(self, name: &str, arguments: Attributes) -> Self {
        Self((self.0).nest(LIST_ELEMENT, new().text(1, name).nest(2, arguments)))
    }
}

fn message_type(kind: i32) -> u16 {
    (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16
}

fn element(table: Table, set: &str, key: &[u8]) -> Attributes {
    let element = new().nest(LIST_ELEMENT, new().nest(1, data(key)));
    table.message().text(2, set).nest(3, element)
}

fn place(header: Header, offset: u32, length: u32) -> Attributes {
    let base = new().network(2, header as u32);
    base.network(3, offset).network(4, length)
}

fn data(value: &[u8]) -> Attributes {
    new().bytes(VALUE, value)
}
