//! The address plan. Locators and outside hosts are in the ranges kept for tests and examples.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::scenario::Family;

/// A roaming mobile node's interface at each place, in the order of its moves.
pub const PLACES: [&str; 3] = ["wan", "nat1", "nat2"];

#[derive(Clone, Copy)]
pub struct AddressPlan(pub Family);

impl AddressPlan {
    pub fn underlay(self) -> IpNet {
        self.pick("198.18.0.0/16", "2001:db8::/64")
    }

    pub fn eid_space(self) -> IpNet {
        self.pick("10.0.0.0/8", "fd00::/32")
    }

    pub fn map_server(self, server: usize) -> IpAddr {
        self.rloc(0, 100 + server)
    }

    pub fn router_rloc(self, router: usize) -> IpAddr {
        self.rloc(1, router + 1)
    }

    /// By the number of a home's uplink: two homes have one each, or one has both.
    pub fn home_rloc(self, uplink: usize) -> IpAddr {
        self.rloc(2, uplink + 1)
    }

    pub fn changed_rloc(self, change: usize) -> IpAddr {
        self.rloc(3, change % 250 + 1)
    }

    /// An address behind a router, with the length of that network. A border's is not an EID.
    pub fn behind(self, router: usize, is_border: bool, host: u8) -> IpNet {
        let (v4, v6) = match is_border {
            true => ("198.19", "2001:db8:1"),
            false => ("10.1", "fd00:0:1"),
        };
        let site = router + 1;
        self.pick(
            &format!("{v4}.{site}.{host}/24"),
            &format!("{v6}:{site}::{host}/64"),
        )
    }

    /// An address on the inside of a NAT.
    pub fn private(self, nat: usize, host: u8) -> IpNet {
        self.pick(
            &format!("192.168.{nat}.{host}/24"),
            &format!("fd01:{nat}::{host}/64"),
        )
    }

    pub fn gateway(self) -> IpNet {
        self.pick("10.0.0.1/16", "fd00::1/64")
    }

    /// The moving host's address, and further ones that nobody has had yet.
    pub fn mobile(self, number: usize) -> IpNet {
        let (high, low) = (number / 250, number % 250 + 2);
        self.pick(
            &format!("10.0.{high}.{low}/16"),
            &format!("fd00::{high}:{low}/64"),
        )
    }

    fn rloc(self, group: usize, number: usize) -> IpAddr {
        let v4 = format!("198.18.{group}.{number}/32");
        self.pick(&v4, &format!("2001:db8::{group}:{number}/128"))
            .addr()
    }

    fn pick(self, v4: &str, v6: &str) -> IpNet {
        let text = if self.0 == Family::Ipv4 { v4 } else { v6 };
        text.parse()
            .expect("a scenario's limits keep every number in range")
    }
}
