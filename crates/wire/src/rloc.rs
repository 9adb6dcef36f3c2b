//! What a locator's address says, where it is more than an IP address (RFC 8060).
//!
//! A message keeps such an address as its bytes, in [`Address::Other`], so that a Map-Server passes
//! it on whole. [`Rloc`] is the typed value for those who forward by it or show it.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use crate::address::{AFI_DISTINGUISHED_NAME, AFI_LCAF, Address};
use crate::header::flag;
use crate::position::Position;
use crate::reader::Reader;

const AFI_LIST: u8 = 1;
const GEO_COORDINATES: u8 = 5;
const EXPLICIT_LOCATOR_PATH: u8 = 10;
const REPLICATION_LIST: u8 = 13;

const LOOKUP: u8 = 0x04;
const PROBE: u8 = 0x02;
const STRICT: u8 = 0x01;

/// LCAFs nested deeper than this stay unread, so that a message cannot exhaust the stack.
const MAX_DEPTH: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rloc {
    Ip(IpAddr),
    /// A distinguished name (AFI 17).
    Name(String),
    /// Several statements about one locator, in no order (§4.10).
    AfiList(Vec<Rloc>),
    /// Where the locator is on Earth (§4.3).
    Position(Position, Box<Rloc>),
    /// An Explicit Locator Path: the RTRs to pass through, and then the ETR (§4.6).
    Elp(Vec<Hop>),
    /// A replication list (§4.9).
    Rle(Vec<RleEntry>),
    /// No address, a kind that we do not know, or a known kind that is malformed.
    Other(Address),
}

/// One router on an Explicit Locator Path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hop {
    pub address: Address,
    /// L: the address is an EID, whose own mapping gives the hop.
    pub lookup: bool,
    /// P: the hop may be sent RLOC-probes.
    pub probe: bool,
    /// S: the hop may not be skipped.
    pub strict: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RleEntry {
    pub address: Address,
    /// ITRs send to the lowest level.
    pub level: u8,
}

/// Where to send a packet for a locator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NextHop {
    pub address: IpAddr,
    pub may_probe: bool,
}

impl Rloc {
    /// Where a router with the RLOCs `own` sends packets for this locator: at most one address in
    /// each family, and none if it cannot use the locator.
    pub fn next_hops(&self, own: &[IpAddr]) -> Vec<NextHop> {
        let direct = |address: IpAddr| next_hop(address, true);
        match self {
            Self::Ip(address) => Vec::from_iter(direct(*address)),
            Self::Name(_) | Self::Other(_) => Vec::new(),
            Self::Position(_, inner) => inner.next_hops(own),
            Self::Elp(hops) => Vec::from_iter(follow(hops, own)),
            // Unicast is not replicated, so the first entry of the lowest level stands for all.
            Self::Rle(entries) => {
                let usable = entries
                    .iter()
                    .filter_map(|entry| Some((entry.level, direct(entry.address.ip()?)?)));
                Vec::from_iter(usable.min_by_key(|&(level, _)| level).map(|(_, hop)| hop))
            }
            Self::AfiList(items) => {
                // A plain address beside a path is for routers that know no paths (§4.10.5).
                let mut paths = items.iter().filter(|item| matches!(item, Self::Elp(_)));
                let by_path = paths.find_map(|path| path.next_hops(own).pop());
                let mut hops = match by_path {
                    Some(hop) => vec![hop],
                    None => items.iter().flat_map(|item| item.next_hops(own)).collect(),
                };
                hops.sort_by_key(|hop| hop.address.is_ipv6());
                hops.dedup_by_key(|hop| hop.address.is_ipv6());
                hops
            }
        }
    }

    /// The address of the ETR itself, which on a path is the last hop.
    pub fn etr(&self) -> Option<IpAddr> {
        match self {
            Self::Elp(hops) => hops.last().filter(|hop| !hop.lookup)?.address.ip(),
            Self::AfiList(items) => items.iter().find_map(Self::etr),
            Self::Position(_, inner) => inner.etr(),
            _ => self.next_hops(&[]).first().map(|hop| hop.address),
        }
    }

    fn read(address: &Address, depth: usize) -> Self {
        let typed = match address {
            Address::Other(AFI_DISTINGUISHED_NAME, bytes) => bytes
                .strip_suffix(&[0])
                .map(|name| Self::Name(String::from_utf8_lossy(name).into_owned())),
            Address::Other(AFI_LCAF, bytes) if depth < MAX_DEPTH => Self::read_lcaf(bytes, depth),
            _ => address.ip().map(Self::Ip),
        };
        typed.unwrap_or_else(|| Self::Other(address.clone()))
    }

    fn read_lcaf(bytes: &[u8], depth: usize) -> Option<Self> {
        let (&[_, _, kind, ..], body) = bytes.split_first_chunk::<6>()?;
        let reader = &mut Reader::new(body);
        let nested =
            |reader: &mut Reader| Some(Self::read(&Address::read(reader).ok()?, depth + 1));
        Some(match kind {
            AFI_LIST => Self::AfiList(until_end(reader, nested)?),
            GEO_COORDINATES => Self::Position(Position::read(reader)?, Box::new(nested(reader)?)),
            EXPLICIT_LOCATOR_PATH => Self::Elp(until_end(reader, Hop::read)?),
            REPLICATION_LIST => Self::Rle(until_end(reader, RleEntry::read)?),
            _ => return None,
        })
    }
}

/// The hop after this router's own, or the first if it is not on the path. For the ETR that is
/// its own address. A hop that has to be looked up makes the path unusable.
fn follow(hops: &[Hop], own: &[IpAddr]) -> Option<NextHop> {
    if hops.iter().any(|hop| hop.lookup) {
        return None;
    }
    let is_own = |hop: &Hop| hop.address.ip().is_some_and(|ip| own.contains(&ip));
    let next = hops.iter().rposition(is_own).map_or(0, |here| here + 1);
    let hop = hops.get(next).or(hops.last())?;
    next_hop(hop.address.ip()?, hop.probe)
}

/// RFC 9301 §5.4: unicast is never sent to a broadcast or multicast RLOC.
fn next_hop(address: IpAddr, may_probe: bool) -> Option<NextHop> {
    let refused = address.is_unspecified() || address.is_multicast();
    (!refused && address != Ipv4Addr::BROADCAST).then_some(NextHop { address, may_probe })
}

fn until_end<T>(reader: &mut Reader, read: impl Fn(&mut Reader) -> Option<T>) -> Option<Vec<T>> {
    std::iter::from_fn(|| (!reader.rest().is_empty()).then(|| read(reader))).collect()
}

impl Hop {
    fn read(reader: &mut Reader) -> Option<Self> {
        let [_, flags] = reader.array("hop").ok()?;
        Some(Self {
            address: Address::read(reader).ok()?,
            lookup: flags & LOOKUP != 0,
            probe: flags & PROBE != 0,
            strict: flags & STRICT != 0,
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let flags = flag(self.lookup, LOOKUP) | flag(self.probe, PROBE) | flag(self.strict, STRICT);
        out.extend([0, flags]);
        self.address.write(out);
    }
}

impl RleEntry {
    fn read(reader: &mut Reader) -> Option<Self> {
        let [.., level] = reader.array::<4>("replication list").ok()?;
        let address = Address::read(reader).ok()?;
        // lispers.net may put a name after the address, where the next entry would have zeroes.
        if reader.clone().u16("name") == Ok(AFI_DISTINGUISHED_NAME) {
            Address::read(reader).ok()?;
        }
        Some(Self { address, level })
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.extend([0, 0, 0, self.level]);
        self.address.write(out);
    }
}

impl From<&Address> for Rloc {
    fn from(address: &Address) -> Self {
        Self::read(address, 0)
    }
}

/// A body that is too long for an LCAF's 16-bit length becomes [`Address::None`].
impl From<&Rloc> for Address {
    fn from(rloc: &Rloc) -> Self {
        let body = &mut Vec::new();
        let kind = match rloc {
            Rloc::Ip(address) => return Self::Ip(*address),
            Rloc::Other(address) => return address.clone(),
            Rloc::Name(name) => {
                let bytes = name.bytes().filter(|&byte| byte != 0).chain([0]);
                return Self::Other(AFI_DISTINGUISHED_NAME, bytes.collect());
            }
            Rloc::AfiList(items) => {
                items.iter().for_each(|item| Self::from(item).write(body));
                AFI_LIST
            }
            Rloc::Position(position, inner) => {
                position.write(body);
                Self::from(&**inner).write(body);
                GEO_COORDINATES
            }
            Rloc::Elp(hops) => {
                hops.iter().for_each(|hop| hop.write(body));
                EXPLICIT_LOCATOR_PATH
            }
            Rloc::Rle(entries) => {
                entries.iter().for_each(|entry| entry.write(body));
                REPLICATION_LIST
            }
        };
        u16::try_from(body.len()).map_or(Self::None, |length| {
            let parts = [&[0, 0, kind, 0][..], &length.to_be_bytes(), body];
            Self::Other(AFI_LCAF, parts.concat().into())
        })
    }
}

impl fmt::Display for Rloc {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fn joined(items: impl Iterator<Item = String>, separator: &str) -> String {
            items.collect::<Vec<_>>().join(separator)
        }
        let absent = Self::Other(Address::None);
        match self {
            Self::Ip(address) => write!(f, "{address}"),
            // The name comes from the network, so all but printable ASCII is escaped.
            Self::Name(name) => write!(f, "name \"{}\"", name.escape_default()),
            Self::AfiList(items) => {
                let present = items.iter().filter(|&item| *item != absent);
                write!(f, "[{}]", joined(present.map(Self::to_string), ", "))
            }
            Self::Position(position, inner) if **inner == absent => write!(f, "at {position}"),
            Self::Position(position, inner) => write!(f, "{inner} at {position}"),
            Self::Elp(hops) => {
                let hops = hops.iter().map(|hop| match hop.lookup {
                    true => format!("lookup {}", hop.address),
                    false => hop.address.to_string(),
                });
                write!(f, "ELP({})", joined(hops, " > "))
            }
            Self::Rle(entries) => {
                let entries = entries
                    .iter()
                    .map(|entry| format!("{} level {}", entry.address, entry.level));
                write!(f, "RLE({})", joined(entries, ", "))
            }
            Self::Other(Address::Other(AFI_LCAF, bytes)) if bytes.len() > 2 => {
                write!(f, "(LCAF type {})", bytes[2])
            }
            Self::Other(address) => write!(f, "{address}"),
        }
    }
}
