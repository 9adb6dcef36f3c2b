use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv4Header, Ipv4Options};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;

use super::fragment::Fragments;
use super::ip::{Ip, MAX_PACKET};
use super::virtio::VirtioHeader;
use super::*;
use crate::harness::packets::Flow;
use crate::harness::{self, by_flow, merged, packets_of};

pub fn flow() -> impl Strategy<Value = Flow> {
    let flags = [0.1, 0.1, 0.5, 0.1].map(proptest::bool::weighted);
    (any::<[bool; 3]>(), 0..3u16, any::<(u8, u16, u32)>(), flags).prop_map(
        |(
            [ipv4, tcp, dont_fragment],
            port,
            (traffic_class, id, sequence),
            [cwr, ece, psh, fin],
        )| {
            let (source, destination) = if ipv4 {
                ("10.0.1.1", "10.0.2.1")
            } else {
                ("fd00:1::1", "fd00:2::1")
            };
            let mut flow = if tcp { Flow::tcp } else { Flow::udp }(source, destination);
            if let Some(tcp) = &mut flow.tcp {
                (tcp.cwr, tcp.ece, tcp.psh, tcp.fin, tcp.sequence_number) =
                    (cwr, ece, psh, fin, sequence);
            }
            Flow {
                source_port: port,
                traffic_class,
                id,
                dont_fragment,
                ..flow
            }
        },
    )
}

/// The packets of a few flows, taking turns at random.
fn traffic() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let run = (flow(), vec(any::<u8>(), 1..300), 1..80usize);
    (vec(run, 1..12), vec(any::<Index>(), 64)).prop_map(|(runs, turns)| {
        let packets =
            |(flow, payload, size): &(Flow, Vec<u8>, _)| flow.packets(payload, *size).into_iter();
        let mut runs: Vec<_> = runs.iter().map(packets).collect();
        let mut packets = Vec::new();
        for turn in turns {
            packets.extend(turn.get_mut(&mut runs).take(3));
        }
        packets.extend(runs.into_iter().flatten());
        packets
    })
}

/// TCP may write a checksum of zero either way.
pub fn normalized(mut packet: Vec<u8>) -> Vec<u8> {
    let ip = Ip::parse(&packet).unwrap();
    if ip.protocol == IpNumber::TCP && get_u16(&packet, ip.transport + tcp::CHECKSUM) == 0 {
        put_u16(&mut packet, ip.transport + tcp::CHECKSUM, 0xffff);
    }
    packet
}

pub fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(9300),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn the_checksum_agrees_with_etherparse(bytes in vec(any::<u8>(), 0..700)) {
        let expected = Sum16BitWords::new().add_slice(&bytes).ones_complement().to_be();
        prop_assert_eq!(!checksum::sum(&bytes), expected);
        prop_assert_eq!(!checksum::sum_header(&bytes), expected);
        let mut copy = vec![0; bytes.len()];
        prop_assert_eq!(!checksum::copy(&bytes, &mut copy), expected);
        prop_assert_eq!(copy, bytes);
    }

    #[test]
    fn splitting_gives_what_a_host_without_offloads_sends(
        flow in flow(), payload in vec(any::<u8>(), 1..3000), size in 1..1500usize,
    ) {
        let plain: Vec<_> = flow.packets(&payload, size).into_iter().map(normalized).collect();
        prop_assert_eq!(packets_of(&flow.burst(&payload, size)), plain);
    }

    #[test]
    fn a_burst_that_hardware_merged_splits_without_checksum_offsets(
        flow in flow(), payload in vec(any::<u8>(), 1500..3000), size in 1..1500usize, stale: u16,
    ) {
        const DATA_VALID: u8 = 2;
        let burst = flow.burst(&payload, size);
        let (virtio, frame) = VirtioHeader::split(&burst).unwrap();
        let mut frame = frame.to_vec();
        put_u16(&mut frame, (virtio.checksum_start + virtio.checksum_offset).into(), stale);
        let virtio = VirtioHeader { flags: DATA_VALID, checksum_start: 0, checksum_offset: 0, ..virtio };
        let plain: Vec<_> = flow.packets(&payload, size).into_iter().map(normalized).collect();
        prop_assert_eq!(packets_of(&[&virtio.to_bytes(), &frame[..]].concat()), plain);
    }

    #[test]
    fn a_burst_that_ends_inside_its_transport_header_is_refused(flow in flow(), has_offsets: bool) {
        let burst = flow.burst(&[0; 200], 100);
        let (virtio, frame) = VirtioHeader::split(&burst).unwrap();
        let virtio = VirtioHeader { flags: if has_offsets { virtio.flags } else { 0 }, ..virtio };
        for length in usize::from(virtio.checksum_start)..frame.len() - 200 {
            let mut short = frame[..length].to_vec();
            ip::set_length(&mut short);
            prop_assert!(frame::Frame::parse(virtio, &short).is_none());
        }
    }

    #[test]
    fn merging_changes_no_packet_and_no_flows_order(packets in traffic()) {
        harness::merge(&packets.concat());
    }

    #[test]
    fn a_damaged_packet_is_never_merged_or_mended(
        mut packets in traffic(), which: Index, place: Index, flip in 1..=255u8,
    ) {
        let damaged = which.get_mut(&mut packets);
        let transport = Ip::parse(damaged).unwrap().transport;
        *place.get_mut(&mut damaged[transport..]) ^= flip;
        let alone = [&VirtioHeader::default().to_bytes(), damaged.as_slice()].concat();
        let frames = merged(&packets);
        prop_assert!(frames.contains(&alone));
        let restored = frames.iter().flat_map(|frame| packets_of(frame)).collect();
        prop_assert_eq!(by_flow(packets), by_flow(restored));
    }

    /// A swap of two 16-bit words leaves the checksum right, so only comparing headers finds it.
    #[test]
    fn an_unusual_header_with_a_right_checksum_survives_merging(
        mut packets in traffic(), which: Index, one in 0..16usize, other in 0..16usize,
    ) {
        let packet = which.get_mut(&mut packets);
        let transport = Ip::parse(packet).unwrap().transport;
        let words = packet[transport..].as_chunks_mut::<2>().0;
        words.swap(one % words.len(), other % words.len());
        harness::merge(&packets.concat());
    }

    #[test]
    fn damaged_seeds_break_no_promise(which: Index, damage in vec((0..90usize, any::<u8>()), 0..4), cut: Option<Index>) {
        let (target, mut input) = which.get(&harness::seeds()).clone();
        for (place, byte) in damage {
            let length = input.len();
            input[place % length] = byte;
        }
        input.truncate(cut.map_or(usize::MAX, |cut| cut.index(input.len())));
        match target {
            "decapsulate" => harness::decapsulate(&input),
            "split" => harness::split(&input),
            _ => harness::merge(&input),
        }
    }

    #[test]
    fn fragments_fit_and_reassemble(payload in vec(any::<u8>(), 1500..5000), mtu in 576..1500usize) {
        let flow = Flow { dont_fragment: false, ..Flow::udp("10.0.1.1", "10.0.2.1") };
        let packet = flow.packet(&payload);
        let mut whole = Vec::new();
        for fragment in fragments(&packet, mtu) {
            let (header, payload) = Ipv4Header::from_slice(&fragment).unwrap();
            prop_assert!(fragment.len() <= mtu && usize::from(header.total_len) == fragment.len());
            prop_assert_eq!(header.header_checksum, header.calc_header_checksum());
            prop_assert_eq!(usize::from(header.fragment_offset.value()) * 8, whole.len());
            whole.extend_from_slice(payload);
            prop_assert_eq!(header.more_fragments, whole.len() < packet.len() - 20);
        }
        prop_assert_eq!(whole, &packet[20..]);
    }
}

fn fragments(packet: &[u8], mtu: usize) -> Vec<Vec<u8>> {
    let fragments = Fragments::new(&Ip::parse(packet).unwrap(), packet, mtu).unwrap();
    let fragment = |index| {
        let mut fragment = vec![0; fragments.length(index)];
        fragments.write(index, &mut fragment);
        fragment
    };
    (0..fragments.count()).map(fragment).collect()
}

#[test]
fn the_checksum_of_the_largest_packet_does_not_overflow() {
    assert_eq!(checksum::sum(&[0xff; MAX_PACKET - 1]), 0xffff);
}

#[test]
fn a_run_merges_into_the_burst_that_it_was_split_from() {
    for flow in [
        Flow::tcp("10.0.1.1", "10.0.2.1"),
        Flow::udp("fd00:1::1", "fd00:2::1"),
    ] {
        let frames = merged(&flow.packets(&[7; 10_000], 1400));
        let burst = flow.burst(&[7; 10_000], 1400);
        assert_eq!(frames.len(), 1);
        assert_eq!(
            frames[0][VirtioHeader::LENGTH..],
            burst[VirtioHeader::LENGTH..]
        );
    }
}

#[test]
fn merging_is_capped_by_count_and_by_bytes() {
    let flow = Flow::udp("10.0.1.1", "10.0.2.1");
    let counts = |size: usize| {
        let frames = merged(&flow.packets(&vec![7; size * 100], size));
        frames
            .iter()
            .map(|frame| packets_of(frame).len())
            .collect::<Vec<_>>()
    };
    assert_eq!(counts(10), [64, 36]);
    assert_eq!(counts(1400), [46, 46, 8]);
}

#[test]
fn udp_without_a_checksum_is_not_given_one() {
    let mut packets = Flow::udp("10.0.1.1", "10.0.2.1").packets(&[7; 30], 10);
    packets
        .iter_mut()
        .for_each(|packet| put_u16(packet, 20 + udp::CHECKSUM, 0));
    assert_eq!(merged(&packets).len(), 3);
}

#[test]
fn only_copied_options_reach_later_fragments() {
    const RECORD_ROUTE: [u8; 4] = [7, 3, 4, 1];
    const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
    let options = Ipv4Options::try_from([RECORD_ROUTE, ROUTER_ALERT].as_flattened()).unwrap();
    let header = Ipv4Header {
        options,
        total_len: 1028,
        dont_fragment: false,
        ..Ipv4Header::default()
    };
    let pieces = fragments(&[&header.to_bytes(), &[0; 1000][..]].concat(), 600);
    assert_eq!(
        pieces[0][20..28],
        *[RECORD_ROUTE, ROUTER_ALERT].as_flattened()
    );
    assert_eq!(pieces[1][20..28], *[[1; 4], ROUTER_ALERT].as_flattened());
}

#[test]
fn fragments_hash_like_the_rest_of_their_flow() {
    let mut flows = flow::FlowHasher::new();
    let mut hash = |packet: &[u8]| flows.hash(&Ip::parse(packet).unwrap(), packet);
    for source_port in 0..50 {
        let flow = Flow {
            source_port,
            id: source_port,
            dont_fragment: false,
            ..Flow::udp("10.0.1.1", "10.0.2.1")
        };
        let whole = hash(&flow.packet(b"small"));
        assert!(
            fragments(&flow.packet(&[0; 3000]), 1000)
                .iter()
                .all(|piece| hash(piece) == whole)
        );
    }
}
