//! Routing policy rules.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};

use crate::device::GROUP;
use crate::netlink::{Family, Netlink, PROTOCOL};

#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub family: Family,
    pub priority: u32,
    pub selector: Selector,
    pub verdict: Verdict,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Selector {
    All,
    Mark(u32),
    From(IpAddr),
    ArrivedOn(String),
    /// From a local socket that is bound to this interface.
    BoundTo(String),
    /// From this host itself.
    LocalTo(IpNet),
}

#[derive(Clone, Copy, Debug, PartialEq)]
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
    /// Whether a rule that the kernel listed is this one.
    pub fn is(&self, listed: &RuleMessage) -> bool {
        let ours = self.message();
        let matters = |attribute: &&RuleAttribute| {
            // The kernel lists defaults for what we left unsaid.
            use RuleAttribute::{Other, SuppressPrefixLen, Table};
            !matches!(attribute, Table(0) | SuppressPrefixLen(u32::MAX) | Other(_))
        };
        let shape = |m: &RuleMessage| (m.header.family, m.header.action, m.header.dst_len);
        shape(&ours) == shape(listed)
            && listed.attributes.iter().filter(matters).count() == ours.attributes.len()
            && ours
                .attributes
                .iter()
                .all(|attribute| listed.attributes.contains(attribute))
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
        match &self.selector {
            Selector::All => {}
            Selector::Mark(mark) => {
                attributes.extend([Attribute::FwMark(*mark), Attribute::FwMask(u32::MAX)]);
            }
            Selector::From(address) => {
                header.src_len = IpNet::from(*address).prefix_len();
                attributes.push(Attribute::Source(*address));
            }
            Selector::ArrivedOn(name) => attributes.push(Attribute::Iifname(name.clone())),
            Selector::BoundTo(name) => attributes.push(Attribute::Oifname(name.clone())),
            Selector::LocalTo(net) => {
                header.dst_len = net.prefix_len();
                attributes.extend([
                    Attribute::Iifname("lo".into()),
                    Attribute::Destination(net.addr()),
                ]);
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

pub fn remove(netlink: &mut Netlink, mut listed: RuleMessage) -> io::Result<()> {
    listed.header.flags = RuleFlags::empty();
    netlink.request(RouteNetlinkMessage::DelRule(listed), 0)
}

pub fn ours(netlink: &mut Netlink) -> io::Result<Vec<RuleMessage>> {
    let mut found = Vec::new();
    let ours = RuleAttribute::Protocol(PROTOCOL.into());
    netlink.dump(
        RouteNetlinkMessage::GetRule(RuleMessage::default()),
        |message| match message {
            RouteNetlinkMessage::NewRule(rule) if rule.attributes.contains(&ours) => {
                found.push(rule)
            }
            _ => {}
        },
    )?;
    Ok(found)
}
