//! VXLAN-GPE packets that the kernel has left unfinished.
//!
//! The kernel expects its own device to take them. So across a veth it does not fill in the inner
//! checksum, and there and after GRO it hands over many TCP segments as one. A socket is told
//! neither, but the checksum field shows it: it holds only the sum of the pseudo-header.

use std::net::IpAddr;

use etherparse::IpNumber;

use super::frame::Frame;
use super::icmp::IPV6_MINIMUM;
use super::ip::Ip;
use super::virtio::VirtioHeader;
use super::{checksum, tcp, udp};

/// `None` if the packet is finished. One whose correct checksum happens to equal that sum is only
/// given the same checksum again.
#[cold]
pub fn frame<'a>(ip: &Ip, packet: &'a [u8]) -> Option<Frame<'a>> {
    let field = match ip.protocol {
        IpNumber::TCP => tcp::CHECKSUM,
        IpNumber::UDP => udp::CHECKSUM,
        _ => return None,
    };
    let transport = packet
        .get(ip.transport..)
        .filter(|_| ip.fragment.is_none())?;
    let sum = |address| match address {
        IpAddr::V4(address) => checksum::sum_header(&address.octets()),
        IpAddr::V6(address) => checksum::sum_header(&address.octets()),
    };
    let length = transport.len() as u16;
    let pseudo_header = checksum::add([
        sum(ip.source),
        sum(ip.destination),
        ip.protocol.0.into(),
        length,
    ]);
    if transport.get(field..field + 2)? != pseudo_header.to_be_bytes() {
        return None;
    }
    let mut virtio = VirtioHeader {
        flags: VirtioHeader::NEEDS_CHECKSUM,
        checksum_start: ip.transport as u16,
        checksum_offset: field as u16,
        ..VirtioHeader::default()
    };
    // The size of the original segments is lost, so they are cut to fit any path.
    if ip.protocol == IpNumber::TCP && packet.len() > IPV6_MINIMUM {
        let headers = ip.transport + tcp::header_length(transport)?;
        virtio.segment_size = IPV6_MINIMUM.checked_sub(headers)? as u16;
        virtio.gso_type = match ip.source {
            IpAddr::V4(_) => VirtioHeader::GSO_TCP_V4,
            IpAddr::V6(_) => VirtioHeader::GSO_TCP_V6,
        };
    }
    Frame::parse(virtio, packet)
}
