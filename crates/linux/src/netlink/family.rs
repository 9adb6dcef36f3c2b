//! IPv4 or IPv6.

use std::net::IpAddr;

use rtnetlink::packet_route::AddressFamily;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() {
            Self::V4
        } else {
            Self::V6
        }
    }

    pub fn from_kernel(family: AddressFamily) -> Option<Self> {
        Self::BOTH
            .into_iter()
            .find(|ours| ours.to_kernel() == family)
    }

    pub fn to_kernel(self) -> AddressFamily {
        match self {
            Self::V4 => AddressFamily::Inet,
            Self::V6 => AddressFamily::Inet6,
        }
    }

    pub fn unspecified(self) -> IpAddr {
        match self {
            Self::V4 => [0u8; 4].into(),
            Self::V6 => [0u8; 16].into(),
        }
    }
}
