//! The sending side against the real kernel, over loopback and without privilege.

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;
use waypost_wire::{DataHeader, InstanceId};

use super::io::KernelIo;
use super::offload::OffloadSwitch;
use super::resources::Resources;
use super::tun::write_or_split;
use crate::counters::ThreadCounters;
use crate::forward::{Outer, PacketIo, Received};
use crate::harness::packets::Flow;
use crate::harness::rig::{REMOTE, Rig, address, uplink};
use crate::harness::{merged, packets_of};
use crate::packet::tests::{flow, normalized, seeded};
use crate::packet::virtio::VirtioHeader;
use crate::{Counters, DropReason, Offloads, Settings, Traffic};

const LOOPBACK: &str = "127.0.0.1";

struct Link {
    resources: Resources,
    counters: Arc<ThreadCounters>,
    far_end: UdpSocket,
}

impl Link {
    fn new(settings: Settings) -> Self {
        let far_end = UdpSocket::bind((LOOPBACK, 0)).unwrap();
        far_end
            .set_read_timeout(Some(Duration::from_secs(30)))
            .unwrap();
        socket2::SockRef::from(&far_end)
            .set_recv_buffer_size(1 << 20)
            .unwrap();
        let resources = Resources::new(settings, vec![uplink(LOOPBACK)], &[], None).unwrap();
        Self {
            resources,
            counters: Arc::default(),
            far_end,
        }
    }

    fn io(&self) -> KernelIo<'_> {
        let mut io = KernelIo::new(&self.resources, &self.counters, &|_| true, &|_| None);
        io.egress.destination_port = self.far_end.local_addr().unwrap().port();
        io
    }

    /// Sends datagrams of the given ports and lengths, and checks what arrives from each port.
    fn carry(&self, datagrams: &[(u8, usize)]) {
        let mut io = self.io();
        let mut expected = Vec::new();
        for (index, &(port, length)) in datagrams.iter().enumerate() {
            let room = io.encapsulate(&outer(LOOPBACK, port), length);
            room.fill(index as u8);
            room[0] = port;
            expected.push(room.to_vec());
        }
        io.flush();
        let mut received = self.receive(datagrams.len());
        received.sort_by_key(|datagram| datagram[0]);
        expected.sort_by_key(|datagram| datagram[0]);
        assert_eq!(received, expected);
    }

    /// The datagrams that an ITR sends for these reads from its TUN device.
    fn encapsulate(&self, reads: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let (mut rig, mut io) = (Rig::xtr(Arc::default()), self.io());
        rig.map("10.0.2.0/24", &[LOOPBACK]);
        rig.map("fd00:2::/64", &[LOOPBACK]);
        let mut burst = rig.forwarder.burst(&rig.policy, &rig.snapshot, &mut io, 0);
        for read in reads {
            burst.accept_frames([(InstanceId(0), &read[..])]);
        }
        io.flush();
        self.receive(self.counters().count(Traffic::EncapsulatedPackets) as usize)
    }

    fn receive(&self, count: usize) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2000];
        let next = |_| {
            let length = self.far_end.recv(&mut buffer).unwrap();
            buffer[..length].to_vec()
        };
        (0..count).map(next).collect()
    }

    fn counters(&self) -> Counters {
        let mut counters = Counters::default();
        self.counters.add_to(&mut counters);
        counters
    }
}

fn outer(destination: &str, port: u8) -> Outer {
    Outer {
        uplink: 0,
        destination: address(destination),
        port,
        nat_port: None,
        ttl: 9,
        traffic_class: 0,
        may_fragment: false,
    }
}

#[test]
fn batches_keep_each_datagram_whole_and_each_port_in_order() {
    let link = Link::new(Settings::default());
    let lengths = [100, 100, 100, 60, 100, 200, 200];
    link.carry(
        &(0..100)
            .map(|n| (n as u8 % 3, lengths[n % 7]))
            .collect::<Vec<_>>(),
    );
    assert_eq!(link.counters().count(Traffic::EncapsulatedPackets), 100);
}

#[test]
fn batches_are_capped_by_bytes_and_by_count() {
    let link = Link::new(Settings::default());
    let offloads = link.resources.offloads();
    link.carry(&[(0, 1472); 64]);
    link.carry(&[(0, 20); 200]);
    assert_eq!(
        link.resources.offloads(),
        offloads,
        "the kernel refused a batch"
    );
}

#[test]
fn a_refused_batch_is_sent_again_singly_and_the_refusal_is_remembered() {
    // Linux answers EINVAL to a segmented send without checksums.
    let mut link = Link::new(Settings {
        zero_checksum: true,
        ..Settings::default()
    });
    link.resources.gso = OffloadSwitch::new("gso", true);
    link.carry(&[(0, 100); 10]);
    assert!(!link.resources.offloads().gso);
    assert_eq!(link.counters().dropped(DropReason::SendFailed), 0);
}

#[test]
fn an_icmp_error_from_one_locator_costs_no_datagram_to_another() {
    let link = Link::new(Settings::default());
    for _ in 0..20 {
        // The far end's port is closed at this address, so the kernel answers "port unreachable".
        let mut io = link.io();
        io.encapsulate(&outer("127.0.0.2", 0), 100);
        io.flush();
        link.carry(&[(0, 100); 3]);
    }
    assert_eq!(link.counters().dropped(DropReason::SendFailed), 0);
}

#[test]
fn no_datagram_passes_one_that_is_too_big_for_the_same_path() {
    let link = Link::new(Settings::default());
    let mut io = link.io();
    for (destination, length) in [
        (LOOPBACK, 10),
        (LOOPBACK, 65_530),
        ("127.0.0.2", 20),
        (LOOPBACK, 30),
    ] {
        io.encapsulate(&outer(destination, 0), length);
    }
    io.flush();
    let refused = io
        .take_refused()
        .into_iter()
        .map(|(_, datagram)| datagram.len());
    assert_eq!(refused.collect::<Vec<_>>(), [65_530, 30]);
    assert_eq!(link.counters().count(Traffic::EncapsulatedPackets), 2);
}

#[test]
fn a_refused_merged_write_is_repeated_singly_and_the_refusal_is_remembered() {
    let flow = Flow::udp("10.0.2.1", "10.0.1.1");
    let burst = flow.burst(&[7; 500], 100);
    let (virtio, frame) = VirtioHeader::split(&burst).unwrap();
    let offload = OffloadSwitch::new("udp-merge", true);

    let down = |_, _: &[u8]| Err(io::Error::from_raw_os_error(libc::EIO));
    assert_eq!(write_or_split(virtio, frame, &offload, down), 5);
    assert!(
        offload.is_on(),
        "a device that is down says nothing about offloads"
    );

    let mut written = Vec::new();
    let lost = write_or_split(virtio, frame, &offload, |virtio, packet| {
        if virtio != VirtioHeader::default() {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        written.push(packet.to_vec());
        Ok(())
    });
    assert_eq!(
        (lost, written, offload.is_on()),
        (0, flow.packets(&[7; 500], 100), false)
    );
}

#[test]
fn a_hit_allocates_nothing_in_either_direction() {
    let link = Link::new(Settings::default());
    let mut rig = Rig::xtr(Arc::clone(&link.counters));
    rig.map("10.0.2.0/24", &[LOOPBACK]);
    let fragmented = Flow {
        dont_fragment: false,
        ..Flow::udp("10.0.1.1", "10.0.2.1")
    };
    let frames = [
        Flow::tcp("10.0.1.1", "10.0.2.1").burst(&[7; 14_000], 1400),
        fragmented.burst(&[7; 1472], 1472),
    ];
    let inbound = Flow::tcp("10.0.2.1", "10.0.1.1").packets(&[7; 14_000], 1400);
    let mut inbound: Vec<_> = inbound
        .into_iter()
        .map(|packet| [vec![0; 8], packet].concat())
        .collect();
    let outer = Received {
        from: address(REMOTE),
        ttl: 9,
        traffic_class: 0,
    };
    let mut publisher = waypost_map_cache::SnapshotWriter::default();
    publisher.publish(rig.snapshot);
    let (reader, mut io) = (publisher.reader(), link.io());
    // A thread's first load registers it.
    drop(reader.load());

    let allocations = allocation_counter::measure(|| {
        let (state, policy, snapshot) = (&mut rig.forwarder, &rig.policy, &reader.load());
        let mut burst = state.burst(policy, snapshot, &mut io, 0);
        frames
            .iter()
            .for_each(|frame| burst.accept_frames([(InstanceId(0), &frame[..])]));
        inbound
            .iter_mut()
            .for_each(|datagram| burst.accept_datagram(outer, datagram));
        io.flush();
    });
    assert_eq!(allocations.count_total, 0);
    assert_eq!(link.counters().count(Traffic::EncapsulatedPackets), 12);
    assert_eq!(link.counters().count(Traffic::DecapsulatedPackets), 10);
}

proptest! {
    #![proptest_config(seeded(32))]

    #[test]
    fn a_whole_frame_with_offloads_travels_as_its_packets_do_without(
        flow in flow(), length in prop_oneof![1..65_000usize, 63_000..65_400usize], size in 500..1390usize,
    ) {
        let payload: Vec<u8> = (0..length).map(|index| (index % 251) as u8).collect();
        let packets: Vec<_> = flow.packets(&payload, size).into_iter().map(normalized).collect();
        let read = |packet: &Vec<u8>| [&VirtioHeader::default().to_bytes(), &packet[..]].concat();
        let plain = Link::new(Settings { offloads: Offloads::all(false), ..Settings::default() });
        let expected = plain.encapsulate(&packets.iter().map(read).collect::<Vec<_>>());
        let datagrams = Link::new(Settings::default()).encapsulate(&[flow.burst(&payload, size)]);
        prop_assert_eq!(&datagrams, &expected);

        let inner: Vec<_> = datagrams.iter().map(|datagram| datagram[DataHeader::LEN..].to_vec()).collect();
        let delivered: Vec<_> = merged(&inner).iter().flat_map(|frame| packets_of(frame)).collect();
        prop_assert_eq!(delivered, packets);
    }
}
