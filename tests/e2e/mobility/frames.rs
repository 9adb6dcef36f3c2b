//! Ethernet frames that a test writes and reads by hand, as a hypervisor or a host would.

use std::io::Read;
use std::os::fd::AsRawFd;

use etherparse::{Icmpv6Type, PacketBuilder};
use nix::sys::socket::{LinkAddr, bind};
use socket2::{Domain, Socket, Type};

use super::*;

const BROADCAST: [u8; 6] = [0xff; 6];

/// A packet socket on a host's `eth0`.
pub struct LinkTap(Socket);

impl LinkTap {
    pub fn open(node: &Node) -> Result<Self> {
        node.run(|| {
            let every_protocol = i32::from((libc::ETH_P_ALL as u16).to_be());
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol.into()))?;
            bind(socket.as_raw_fd(), &link_address("eth0")?)?;
            socket.set_recv_buffer_size(4 << 20)?;
            socket.set_nonblocking(true)?;
            Ok(Self(socket))
        })
    }

    pub fn send(&self, frame: &[u8]) -> Result {
        self.0.send(frame)?;
        Ok(())
    }

    /// The frames since the last call, but for those that it sent itself.
    pub fn take(&self) -> Vec<Vec<u8>> {
        let mut frame = [0; 2048];
        std::iter::from_fn(|| {
            let length = (&self.0).read(&mut frame).ok()?;
            Some(frame[..length].to_vec())
        })
        .collect()
    }
}

pub fn link_address(interface: &str) -> Result<LinkAddr> {
    let mut named = nix::ifaddrs::getifaddrs()?.filter(|entry| entry.interface_name == interface);
    let link = named.find_map(|entry| entry.address?.as_link_addr().copied());
    Ok(link.expect("an Ethernet interface"))
}

/// A broadcast request of ARP (ether type 0x0806, operation 1) or RARP (0x8035, 3).
fn request(kind: [u8; 2], operation: u8, mac: [u8; 6], sender: [u8; 4], target: &[u8]) -> Vec<u8> {
    let header = [0, 1, 8, 0, 6, 4, 0, operation];
    [&BROADCAST[..], &mac, &kind, &header, &mac, &sender, target].concat()
}

/// What QEMU and ESXi send for a guest that they have migrated.
pub fn rarp(mac: [u8; 6]) -> Vec<u8> {
    request(
        [0x80, 0x35],
        3,
        mac,
        [0; 4],
        &[&mac[..], &[0; 4 + 18]].concat(),
    )
}

pub fn arp_request(mac: [u8; 6], sender: [u8; 4], target: [u8; 4]) -> Vec<u8> {
    request([8, 6], 1, mac, sender, &[&[0; 6][..], &target].concat())
}

/// A gratuitous ARP or an unsolicited advertisement.
pub fn announcement(mac: [u8; 6], address: IpAddr) -> Vec<u8> {
    let address = match address {
        IpAddr::V4(address) => return arp_request(mac, address.octets(), address.octets()),
        IpAddr::V6(address) => address.octets(),
    };
    let (mut frame, all_nodes) = (Vec::new(), (0xff02 << 112 | 1u128).to_be_bytes());
    PacketBuilder::ethernet2(mac, [0x33, 0x33, 0, 0, 0, 1])
        .ipv6(address, all_nodes, 255)
        .icmpv6(Icmpv6Type::Unknown {
            type_u8: 136,
            code_u8: 0,
            bytes5to8: [0x20, 0, 0, 0],
        })
        .write(&mut frame, &[&address[..], &[2, 1], &mac].concat())
        .expect("a small message");
    frame
}

/// The sender's and the target's IP address.
pub fn arp_addresses(frame: &[u8]) -> Option<[[u8; 4]; 2]> {
    let address = |offset| frame.get(offset..)?.first_chunk().copied();
    (frame[12..14] == [8, 6]).then_some([address(28)?, address(38)?])
}

/// What an ARP reply or a solicited advertisement is about.
pub fn answered_address(frame: &[u8]) -> Option<IpAddr> {
    if let Some([sender, _]) = arp_addresses(frame) {
        return (frame[21] == 2).then(|| sender.into());
    }
    let target: [u8; 16] = *frame.get(62..)?.first_chunk()?;
    let is_advertisement = frame[12..14] == [0x86, 0xdd] && frame[20] == 58 && frame[54] == 136;
    (is_advertisement && frame[58] & 0x40 != 0).then(|| target.into())
}
