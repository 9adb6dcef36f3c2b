//! Forwarding without a kernel, for tests and fuzzers. The daemon is built without it.
//!
//! Each public function takes any bytes, and panics only if the datapath breaks a promise.

pub(crate) mod packets;
pub(crate) mod rig;

use waypost_wire::{DataHeader, InstanceId};

use crate::packet::frame::Frame;
use crate::packet::ip::{self, Ip};
use crate::packet::merge::Merger;
use crate::packet::virtio::VirtioHeader;
use packets::Flow;
use rig::Rig;

/// `input` is an outer TTL, an outer traffic class, and the payload of a datagram to port 4341.
pub fn decapsulate(input: &[u8]) {
    let [ttl, traffic_class, datagram @ ..] = input else {
        return;
    };
    let mut rig = Rig::with_every_role();
    rig.receive_from(rig::REMOTE, *ttl, *traffic_class, datagram);
    for packet in &rig.io.delivered {
        let ip = Ip::parse(packet).expect("what is delivered is an IP packet");
        assert!(ip.length == packet.len() && ip.header_is_intact(packet));
    }
}

/// `input` is one read from a TUN device: a virtio header and a frame.
pub fn split(input: &[u8]) {
    let mut rig = Rig::with_every_role();
    rig.io.path_mtu = Some(1300);
    rig.burst().accept_frames([(InstanceId(0), input)]);
    for (outer, datagram) in std::mem::take(&mut rig.io.sent) {
        rig.burst().accept_refused(outer, &datagram);
    }
    assert!(
        rig.io
            .sent
            .iter()
            .all(|(_, datagram)| datagram.len() <= 1300)
    );
}

/// `input` is IP packets laid end to end. Merged and split again, each flow must be unchanged.
pub fn merge(mut input: &[u8]) {
    let mut packets = Vec::new();
    while let Some(ip) = Ip::parse(input) {
        let (packet, rest) = input.split_at(ip.length);
        let mut packet = packet.to_vec();
        // Decapsulation lets no damaged IP header through.
        ip::set_length(&mut packet);
        packets.push(packet);
        input = rest;
    }
    let restored = merged(&packets)
        .into_iter()
        .flat_map(|frame| packets_of(&frame))
        .collect();
    assert_eq!(by_flow(packets), by_flow(restored));
}

/// Well-formed inputs, each with the name of the function that it is for.
pub fn seeds() -> Vec<(&'static str, Vec<u8>)> {
    let mut seeds = Vec::new();
    for (local, remote, away) in [
        ("10.0.1.1", "10.0.2.1", "10.0.9.1"),
        ("fd00:1::1", "fd00:2::1", "fd00:9::1"),
    ] {
        for flow in [Flow::tcp, Flow::udp] {
            let header = DataHeader::default()
                .with_map_versions(5, 5)
                .with_locator_status(1);
            for destination in [local, away] {
                let packet = flow(remote, destination).packet(b"seed");
                seeds.push((
                    "decapsulate",
                    [&[64, 0][..], &header.to_bytes(), &packet].concat(),
                ));
            }
            seeds.push(("split", flow(local, remote).burst(&[7; 3000], 1400)));
            seeds.push(("merge", flow(remote, local).packets(&[7; 100], 30).concat()));
        }
    }
    seeds
}

/// The TUN writes that merging makes of `packets`, virtio headers included.
pub(crate) fn merged(packets: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let (mut merger, mut frames) = (Merger::new(true, true), Vec::new());
    let mut sink = |_: InstanceId, virtio: VirtioHeader, bytes: &[u8]| {
        frames.push([&virtio.to_bytes(), bytes].concat());
    };
    for packet in packets {
        let ip = Ip::parse(packet).expect("an IP packet");
        merger.push(InstanceId(0), &ip, packet, &mut sink);
    }
    merger.flush(&mut sink);
    frames
}

/// The packets that a frame with its virtio header stands for.
pub(crate) fn packets_of(bytes: &[u8]) -> Vec<Vec<u8>> {
    let frame = Frame::read(bytes).expect("a well-formed frame");
    let packet = |index| {
        let mut packet = vec![0; frame.packet_length(index)];
        frame.write(index, &mut packet);
        packet
    };
    (0..frame.packets()).map(packet).collect()
}

/// Sorted by flow, and in their given order within each.
pub(crate) fn by_flow(mut packets: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    packets.sort_by_cached_key(|packet| {
        let ip = Ip::parse(packet).expect("an IP packet");
        let io = packet
            .get(ip.transport..ip.transport + 4)
            .map(<[u8]>::to_vec);
        (ip.source, ip.destination, ip.protocol, io)
    });
    packets
}
