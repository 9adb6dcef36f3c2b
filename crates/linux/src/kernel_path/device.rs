//! The VXLAN-GPE device.

use std::io;

use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::{
    InfoData, InfoKind, InfoVxlan, LinkAttribute, LinkInfo, LinkMessage,
};

use super::names::{DEVICE, PORT};
use crate::interfaces::Interfaces;
use crate::netlink::Netlink;

/// No limit in effect, since each route has the MTU of its own locators.
const MTU: u32 = 65_000;

/// Packets and bytes, as the device counts them: a burst that is still to be split counts once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub received_packets: u64,
    pub received_bytes: u64,
    pub dropped: u64,
}

/// Creates the device. It is down, and so receives nothing.
pub fn create() -> io::Result<()> {
    let mut link = named();
    link.attributes.push(LinkAttribute::Mtu(MTU));
    link.attributes.push(LinkAttribute::LinkInfo(vec![
        LinkInfo::Kind(InfoKind::Vxlan),
        LinkInfo::Data(InfoData::Vxlan(vec![
            InfoVxlan::CollectMetadata(true),
            InfoVxlan::Gpe,
            InfoVxlan::Learning(false),
            InfoVxlan::Port(PORT),
        ])),
    ]));
    Netlink::open()?.request(
        RouteNetlinkMessage::NewLink(link),
        NLM_F_CREATE | NLM_F_EXCL,
    )?;
    Ok(())
}

/// This takes the port. Returns the device's index.
pub fn bring_up() -> io::Result<u32> {
    let interfaces = Interfaces::read()?;
    let device = interfaces.by_name(DEVICE).ok_or(io::ErrorKind::NotFound)?;
    crate::device::prepare(&mut Netlink::open()?, device)?;
    Ok(device.index)
}

/// Returns whether there was one. The kernel removes its nexthops and their routes with it.
pub fn remove() -> io::Result<bool> {
    let is_vxlan = |attribute: &LinkAttribute| matches!(attribute, LinkAttribute::LinkInfo(info) if info.contains(&LinkInfo::Kind(InfoKind::Vxlan)));
    if !read().iter().any(is_vxlan) {
        return Ok(false);
    }
    Netlink::open()?.request(RouteNetlinkMessage::DelLink(named()), 0)?;
    Ok(true)
}

impl Traffic {
    /// Each count but the drops, with its name and meaning for `show` and the metrics.
    pub fn named(self) -> [(&'static str, &'static str, u64); 4] {
        [
            (
                "kernel-encapsulated-packets",
                "VXLAN-GPE packets that the kernel sent",
                self.sent_packets,
            ),
            (
                "kernel-encapsulated-bytes",
                "Bytes of their inner packets",
                self.sent_bytes,
            ),
            (
                "kernel-decapsulated-packets",
                "VXLAN-GPE packets that the kernel delivered",
                self.received_packets,
            ),
            (
                "kernel-decapsulated-bytes",
                "Bytes of their inner packets",
                self.received_bytes,
            ),
        ]
    }

    /// These counts, and those of the device that there is now.
    pub(super) fn plus_device(mut self) -> Self {
        for attribute in read() {
            if let LinkAttribute::Stats64(stats) = attribute {
                self.sent_packets += stats.tx_packets;
                self.sent_bytes += stats.tx_bytes;
                self.received_packets += stats.rx_packets;
                self.received_bytes += stats.rx_bytes;
                self.dropped += stats.rx_errors + stats.rx_dropped + stats.tx_errors;
            }
        }
        self
    }
}

/// Empty if there is no such device.
fn read() -> Vec<LinkAttribute> {
    let mut attributes = Vec::new();
    let _ = Netlink::open().and_then(|mut netlink| {
        netlink.exchange(RouteNetlinkMessage::GetLink(named()), NLM_F_ACK, |answer| {
            if let RouteNetlinkMessage::NewLink(link) = answer {
                attributes = link.attributes;
            }
        })
    });
    attributes
}

fn named() -> LinkMessage {
    let mut link = LinkMessage::default();
    link.attributes.push(LinkAttribute::IfName(DEVICE.into()));
    link
}
