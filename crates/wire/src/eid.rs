//! Endpoint identifiers and their prefixes, each inside one instance.

use std::cmp::Ordering;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use crate::text::as_text;
use crate::{InstanceId, ParseError};

/// A host's address. Written `10.0.0.1`, or `[7]10.0.0.1` outside instance 0.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Eid {
    pub instance: InstanceId,
    pub address: IpAddr,
}

as_text!(
    Eid,
    (InstanceId, IpAddr),
    |eid| (eid.instance, eid.address),
    |(instance, address)| Eid { instance, address }
);

impl fmt::Display for Eid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_in_instance(f, self.instance, self.address)
    }
}

impl FromStr for Eid {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (instance, address) = split_instance(text)?;
        let address = address
            .parse()
            .map_err(|_| ParseError("an IPv4 or IPv6 address, such as 10.0.0.1"))?;
        Ok(Self { instance, address })
    }
}

/// A range of EIDs, with its host bits always clear.
///
/// In sorted order a prefix is followed at once by all the prefixes inside it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct EidPrefix {
    instance: InstanceId,
    net: IpNet,
}

as_text!(
    EidPrefix,
    (InstanceId, IpNet),
    |prefix| (prefix.instance, prefix.net),
    |(instance, net)| EidPrefix::new(instance, net)
);

impl EidPrefix {
    /// Clears any host bits of `net`.
    #[inline]
    pub fn new(instance: InstanceId, net: IpNet) -> Self {
        Self {
            instance,
            net: net.trunc(),
        }
    }

    #[inline]
    pub fn host(eid: Eid) -> Self {
        Self {
            instance: eid.instance,
            net: eid.address.into(),
        }
    }

    #[inline]
    pub fn instance(&self) -> InstanceId {
        self.instance
    }

    #[inline]
    pub fn net(&self) -> IpNet {
        self.net
    }

    #[inline]
    pub fn length(&self) -> u8 {
        self.net.prefix_len()
    }

    #[inline]
    pub fn first(&self) -> Eid {
        Eid {
            instance: self.instance,
            address: self.net.addr(),
        }
    }

    pub fn last(&self) -> Eid {
        Eid {
            instance: self.instance,
            address: self.net.broadcast(),
        }
    }

    pub fn is_host(&self) -> bool {
        self.length() == self.net.max_prefix_len()
    }

    #[inline]
    pub fn contains(&self, eid: Eid) -> bool {
        self.instance == eid.instance && self.net.contains(&eid.address)
    }

    /// Whether `other` is this prefix or lies inside it.
    #[inline]
    pub fn covers(&self, other: Self) -> bool {
        self.length() <= other.length() && self.contains(other.first())
    }

    pub fn overlaps(&self, other: Self) -> bool {
        self.covers(other) || other.covers(*self)
    }

    /// The prefix of this length that covers this one; itself if `length` is not shorter.
    #[must_use]
    pub fn widened(&self, length: u8) -> Self {
        let net = IpNet::new_assert(self.net.addr(), length.min(self.length()));
        Self::new(self.instance, net)
    }
}

impl Ord for EidPrefix {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        (self.first(), self.length()).cmp(&(other.first(), other.length()))
    }
}

impl PartialOrd for EidPrefix {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for EidPrefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_in_instance(f, self.instance, self.net)
    }
}

impl FromStr for EidPrefix {
    type Err = ParseError;

    /// A bare address is a host prefix. Host bits are refused, since they usually mark a typo.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (instance, rest) = split_instance(text)?;
        let net = rest
            .parse::<IpNet>()
            .or_else(|_| rest.parse::<IpAddr>().map(IpNet::from))
            .map_err(|_| ParseError("an address or a prefix, such as 10.0.0.0/24"))?;
        if net != net.trunc() {
            return Err(ParseError("a prefix with no bits set after its length"));
        }
        Ok(Self { instance, net })
    }
}

fn write_in_instance(
    f: &mut fmt::Formatter<'_>,
    instance: InstanceId,
    value: impl fmt::Display,
) -> fmt::Result {
    match instance {
        InstanceId(0) => write!(f, "{value}"),
        _ => write!(f, "[{instance}]{value}"),
    }
}

fn split_instance(text: &str) -> Result<(InstanceId, &str), ParseError> {
    match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((instance, rest)) => Ok((instance.parse()?, rest)),
        None => Ok((InstanceId(0), text)),
    }
}
