//! Netlink attributes, for the messages that the rtnetlink library lacks: nexthops and nftables.

use crate::netlink::message::{attributes, put};

const NESTED: u16 = 1 << 15;

/// A message's fixed header, followed by attributes.
#[derive(Clone, Default)]
pub struct Attributes(pub Vec<u8>);

impl Attributes {
    pub fn after(header: &[u8]) -> Self {
        Self(header.to_vec())
    }

    pub fn bytes(mut self, kind: u16, value: &[u8]) -> Self {
        put(&mut self.0, kind, value);
        self
    }

    pub fn nest(self, kind: u16, inner: Self) -> Self {
        self.bytes(kind | NESTED, &inner.0)
    }

    pub fn text(self, kind: u16, text: &str) -> Self {
        self.bytes(kind, &[text.as_bytes(), &[0]].concat())
    }

    /// In the host's byte order, as rtnetlink has numbers.
    pub fn native(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_ne_bytes())
    }

    /// In network byte order, as nftables has them.
    pub fn network(self, kind: u16, value: u32) -> Self {
        self.bytes(kind, &value.to_be_bytes())
    }
}

pub fn new() -> Attributes {
    Attributes::default()
}

/// The values of the attributes of one kind.
pub fn all(bytes: &[u8], kind: u16) -> impl Iterator<Item = &[u8]> {
    attributes(bytes).filter_map(move |(found, value)| (found == kind).then_some(value))
}

/// The value that a path of nested attributes leads to.
pub fn find<'a>(bytes: &'a [u8], path: &[u16]) -> Option<&'a [u8]> {
    path.iter()
        .try_fold(bytes, |bytes, &kind| all(bytes, kind).next())
}
