//! Routing policy rules.

use std::collections::BTreeMap;
use std::io;

use ipnet::IpNet;
use rtnetlink::packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};

use crate::device::GROUP;
use crate::netlink::message::{address, attributes, body_of, messages, number, put};
use crate::netlink::{Family, Netlink, PROTOCOL};

/// The size of `struct fib_rule_hdr`.
const HEADER_BYTES: usize = 12;
const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
pub const FRA_IIFNAME: u16 = 3;
pub const FRA_GOTO: u16 = 4;
const FRA_PRIORITY: u16 = 6;
pub const FRA_FWMARK: u16 = 10;
const FRA_TUN_ID: u16 = 12;
pub const FRA_SUPPRESS_PREFIXLEN: u16 = 14;
pub const FRA_TABLE: u16 = 15;
pub const FRA_OIFNAME: u16 = 17;
const FRA_PROTOCOL: u16 = 21;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rule {
    pub family: Family,
    pub priority: u32,
    pub selector: Selector,
    /// The packet must also come from this prefix.
    pub from: Option<IpNet>,
    /// The packet must also have come out of a kernel tunnel under this ID.
    pub tunnel_id: Option<u32>,
    pub verdict: Verdict,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Selector {
    All,
    Mark(u32),
    ArrivedOn(String),
    /// From a local socket that is bound to this interface.
    BoundTo(String),
    To(IpNet),
    /// From this host itself.
    LocalTo(IpNet),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Lookup(u32),
    /// As `Lookup`, but a route into one of our TUN devices does not count.
    LookupOutsideTunnel(u32),
    /// As `Lookup`, but the default route does not count.
    LookupExceptDefault(u32),
    Goto(u32),
    /// Does nothing; it is there to be gone to.
    Label,
    Unreachable,
}

impl Rule {
    /// The rule as the kernel would list it.
    pub fn listed(&self) -> Option<ListedRule> {
        ListedRule::parse(&body_of(&RouteNetlinkMessage::NewRule(self.message())))
    }

    fn message(&self) -> RuleMessage {
        use RuleAttribute as Attribute;
        let mut message = RuleMessage::default();
        let RuleMessage {
            header, attributes, ..
        } = &mut message;
        header.family = self.family.to_kernel();
        attributes.extend([
            Attribute::Priority(self.priority),
            Attribute::Protocol(PROTOCOL.into()),
        ]);
        if let Some(from) = self.from {
            header.src_len = from.prefix_len();
            attributes.push(Attribute::Source(from.addr()));
        }
        attributes.extend(self.tunnel_id.map(|id| {
            Attribute::Other(DefaultNla::new(
                FRA_TUN_ID,
                u64::from(id).to_be_bytes().into(),
            ))
        }));
        match &self.selector {
            Selector::All => {}
            Selector::Mark(mark) => {
                attributes.extend([Attribute::FwMark(*mark), Attribute::FwMask(u32::MAX)]);
            }
            Selector::ArrivedOn(name) => attributes.push(Attribute::Iifname(name.clone())),
            Selector::BoundTo(name) => attributes.push(Attribute::Oifname(name.clone())),
            Selector::To(net) | Selector::LocalTo(net) => {
                header.dst_len = net.prefix_len();
                attributes.push(Attribute::Destination(net.addr()));
                if matches!(self.selector, Selector::LocalTo(_)) {
                    attributes.push(Attribute::Iifname("lo".into()));
                }
            }
        }
        let (action, operands) = match self.verdict {
            Verdict::Lookup(table) => (RuleAction::ToTable, vec![Attribute::Table(table)]),
            Verdict::LookupOutsideTunnel(table) => (
                RuleAction::ToTable,
                vec![Attribute::Table(table), Attribute::SuppressIfGroup(GROUP)],
            ),
            Verdict::LookupExceptDefault(table) => (
                RuleAction::ToTable,
                vec![Attribute::Table(table), Attribute::SuppressPrefixLen(0)],
            ),
            Verdict::Goto(priority) => (RuleAction::Goto, vec![Attribute::Goto(priority)]),
            Verdict::Label => (RuleAction::Nop, Vec::new()),
            Verdict::Unreachable => (RuleAction::Unreachable, Vec::new()),
        };
        header.action = action;
        attributes.extend(operands);
        message
    }
}

/// A rule as the kernel reports it, which may be anybody's.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListedRule {
    pub family: Family,
    pub action: u8,
    /// The selectors are negated, as by `ip rule add not`.
    pub inverted: bool,
    /// The lengths of the destination and the source, and the TOS.
    lengths_and_tos: [u8; 3],
    /// Without those that the kernel lists for what was left unsaid.
    attributes: BTreeMap<u16, Vec<u8>>,
}

impl ListedRule {
    fn parse(body: &[u8]) -> Option<Self> {
        let (header, rest) = body.split_first_chunk::<HEADER_BYTES>()?;
        let is_default = |&(kind, value): &(u16, &[u8])| {
            matches!(
                (kind, number(value)),
                (FRA_TABLE, Some(0)) | (FRA_SUPPRESS_PREFIXLEN, Some(u32::MAX))
            )
        };
        let said = attributes(rest).filter(|attribute| !is_default(attribute));
        Some(Self {
            family: Family::from_kernel(header[0].into())?,
            action: header[7],
            inverted: number(&header[8..])? & RuleFlags::Invert.bits() != 0,
            lengths_and_tos: [header[1], header[2], header[3]],
            attributes: said.map(|(kind, value)| (kind, value.into())).collect(),
        })
    }

    pub fn is_ours(&self) -> bool {
        self.get(FRA_PROTOCOL) == Some(&[PROTOCOL])
    }

    pub fn is_label(&self) -> bool {
        RuleAction::from(self.action) == RuleAction::Nop
    }

    pub fn priority(&self) -> u32 {
        self.number(FRA_PRIORITY).unwrap_or(0)
    }

    pub fn destination(&self) -> Option<IpNet> {
        IpNet::new(address(self.get(FRA_DST)?)?, self.lengths_and_tos[0]).ok()
    }

    pub fn source(&self) -> Option<IpNet> {
        IpNet::new(address(self.get(FRA_SRC)?)?, self.lengths_and_tos[1]).ok()
    }

    pub fn number(&self, kind: u16) -> Option<u32> {
        number(self.get(kind)?)
    }

    pub fn get(&self, kind: u16) -> Option<&[u8]> {
        self.attributes.get(&kind).map(Vec::as_slice)
    }
}

pub fn add(netlink: &mut Netlink, rule: &Rule) -> io::Result<()> {
    match netlink.request(
        RouteNetlinkMessage::NewRule(rule.message()),
        NLM_F_CREATE | NLM_F_EXCL,
    ) {
        // A kernel without IPv6 has no IPv6 packets to steer.
        Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => Ok(()),
        result => result,
    }
}

pub fn remove(netlink: &mut Netlink, rule: &ListedRule) -> io::Result<()> {
    let mut body = vec![0; HEADER_BYTES];
    (body[0], body[7]) = (rule.family.to_kernel().into(), rule.action);
    [body[1], body[2], body[3]] = rule.lengths_and_tos;
    for (kind, value) in &rule.attributes {
        put(&mut body, *kind, value);
    }
    netlink.request_bytes(libc::RTM_DELRULE, 0, &body)
}

/// Everybody's rules, each family's in the order that a packet meets them.
pub fn list(netlink: &mut Netlink) -> io::Result<Vec<ListedRule>> {
    let dump = netlink.dump_bytes(libc::RTM_GETRULE, &[0; HEADER_BYTES])?;
    Ok(messages(&dump)
        .filter_map(|entry| ListedRule::parse(entry.body()))
        .collect())
}
