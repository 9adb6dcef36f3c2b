//! The moving host's cable, and the frame with which it says that it has arrived.

use std::net::{IpAddr, Ipv6Addr};

use etherparse::{Icmpv6Type, PacketBuilder};
use tun_rs::SyncDevice;

pub const HOST_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];
/// The same at every home, as an anycast gateway has it.
pub const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];

#[derive(Default)]
pub struct Access {
    /// The host's end, then each home's.
    pub devices: Vec<SyncDevice>,
    home: usize,
    old_home: Option<usize>,
}

impl Access {
    pub fn attach(&mut self, home: usize, old_home: Option<usize>, address: IpAddr) {
        (self.home, self.old_home) = (home, old_home);
        let _ = self.devices[1 + home].send(&announcement(address));
    }

    pub fn release_old_link(&mut self) {
        self.old_home = None;
    }

    /// Passes on what `end` has sent. While it has two links, the host hears both and uses the new.
    pub fn carry(&self, end: usize, buffer: &mut [u8]) {
        let other_end = match end.checked_sub(1) {
            None => self.devices.get(1 + self.home),
            Some(home) if home == self.home || Some(home) == self.old_home => self.devices.first(),
            Some(_) => None,
        };
        while let Ok(length) = self.devices[end].recv(buffer) {
            // An interface that is down refuses the frame, as a real one would.
            let _ = other_end.map(|device| device.send(&buffer[..length]));
        }
    }
}

/// A gratuitous ARP (RFC 5227 §2.3) or an unsolicited advertisement (RFC 4861 §7.2.6).
fn announcement(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => {
            const ARP_REQUEST: [u8; 10] = [8, 6, 0, 1, 8, 0, 6, 4, 0, 1];
            let address = address.octets();
            let header = [&[0xff; 6][..], &HOST_MAC, &ARP_REQUEST].concat();
            [&header[..], &HOST_MAC, &address, &[0; 6], &address].concat()
        }
        IpAddr::V6(address) => {
            let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
            let overriding_advertisement = Icmpv6Type::Unknown {
                type_u8: 136,
                code_u8: 0,
                bytes5to8: [0x20, 0, 0, 0],
            };
            let target = [&address.octets()[..], &[2, 1], &HOST_MAC].concat();
            let mut frame = Vec::new();
            PacketBuilder::ethernet2(HOST_MAC, [0x33, 0x33, 0, 0, 0, 1])
                .ipv6(address.octets(), all_nodes.octets(), 255)
                .icmpv6(overriding_advertisement)
                .write(&mut frame, &target)
                .expect("a message of fixed size fits an IPv6 packet");
            frame
        }
    }
}
