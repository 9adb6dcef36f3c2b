//! The classic BPF program that keeps forwarded traffic out of the packet socket.
//!
//! It passes ARP, RARP, VRRP, neighbour solicitations and advertisements, and packets whose source
//! is in a dynamic range and has not been muted.

use std::net::IpAddr;

use ipnet::IpNet;
use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET,
    BPF_LD, BPF_MISC, BPF_MUL, BPF_RET, BPF_TAX, BPF_W, BPF_X,
};
use socket2::SockFilter;

use super::frames::VRRP;
use super::muted::Muted;

/// Enough for the headers that are read, and for 28 IPv6 addresses of a VRRP group.
pub const SNAP_LENGTH: usize = 512;

const ETHER_TYPE: u32 = 12;
const IPV4_PROTOCOL: u32 = 14 + 9;
const IPV4_SOURCE: u32 = 14 + 12;
const IPV6_NEXT_HEADER: u32 = 14 + 6;
const IPV6_SOURCE: u32 = 14 + 8;
const ICMPV6_TYPE: u32 = 14 + 40;
const NEIGHBOUR_DISCOVERY: [u32; 2] = [135, 136];
const MIXER: u32 = 0x9e37_79b1;

type Block = Vec<SockFilter>;

pub fn nothing() -> Block {
    vec![op(BPF_RET, 0)]
}

pub fn program(ranges: &[IpNet], muted: &Muted) -> Block {
    let sources = |ipv4: bool, offset: u32| {
        let ranges = ranges.iter().filter(|range| range.addr().is_ipv4() == ipv4);
        let sent_to_other_mac = unless_muted(muted.pairs(), muted.samples_pairs(), ipv4, offset);
        join([
            unless_outside(ranges, offset),
            vec![ancillary(libc::SKF_AD_PKTTYPE)],
            when(BPF_JEQ, libc::PACKET_OTHERHOST.into(), sent_to_other_mac),
            unless_muted(muted.hosts(), muted.samples_hosts(), ipv4, offset),
        ])
    };
    let discovery = NEIGHBOUR_DISCOVERY.map(|kind| when(BPF_JEQ, kind, pass()));
    let ipv4 = join([
        vec![load(BPF_B, IPV4_PROTOCOL)],
        when(BPF_JEQ, VRRP.into(), pass()),
        sources(true, IPV4_SOURCE),
    ]);
    let ipv6 = join([
        vec![load(BPF_B, IPV6_NEXT_HEADER)],
        when(BPF_JEQ, VRRP.into(), pass()),
        when(
            BPF_JEQ,
            libc::IPPROTO_ICMPV6 as u32,
            join([vec![load(BPF_B, ICMPV6_TYPE)], join(discovery)]),
        ),
        sources(false, IPV6_SOURCE),
    ]);
    join([
        vec![ancillary(libc::SKF_AD_PKTTYPE)],
        when(BPF_JEQ, libc::PACKET_OUTGOING.into(), nothing()),
        // A tagged frame belongs to a VLAN interface on top of this one.
        vec![ancillary(libc::SKF_AD_VLAN_TAG_PRESENT)],
        when(BPF_JEQ, 1, nothing()),
        vec![load(BPF_H, ETHER_TYPE)],
        when(BPF_JEQ, libc::ETH_P_IP as u32, ipv4),
        when(BPF_JEQ, libc::ETH_P_IPV6 as u32, ipv6),
        when(BPF_JEQ, libc::ETH_P_ARP as u32, pass()),
        when(BPF_JEQ, libc::ETH_P_RARP as u32, pass()),
        nothing(),
    ])
}

/// Passes a packet unless the `N` addresses at `offset` are among `muted`.
fn unless_muted<const N: usize>(
    muted: impl Iterator<Item = [IpAddr; N]>,
    samples: bool,
    ipv4: bool,
    offset: u32,
) -> Block {
    let in_family = muted.filter(|entry| entry[0].is_ipv4() == ipv4);
    let mut listed: Vec<_> = in_family.map(|entry| fingerprint(&entry)).collect();
    listed.sort_unstable();
    // With more talkers than can be listed, one packet in 64 still finds each of them.
    let sample = match samples {
        false => Vec::new(),
        true => join([
            vec![ancillary(libc::SKF_AD_RANDOM)],
            when(BPF_JSET, 63, nothing()),
        ]),
    };
    let words = N as u32 * if ipv4 { 1 } else { 4 };
    join([
        load_fingerprint(offset, words),
        drop_listed(&listed),
        sample,
        pass(),
    ])
}

/// Drops a packet whose source is in none of the ranges, and goes on otherwise.
fn unless_outside<'a>(ranges: impl Iterator<Item = &'a IpNet>, offset: u32) -> Block {
    ranges.fold(nothing(), |others, range| {
        let tests = words(range.network())
            .into_iter()
            .zip(words(range.netmask()))
            .enumerate();
        let inside = tests
            .rev()
            .fold(vec![skip(&others)], |rest, (index, (word, mask))| {
                let masked = vec![
                    load(BPF_W, offset + 4 * index as u32),
                    op(BPF_ALU | BPF_AND, mask),
                ];
                join([masked, when(BPF_JEQ, word, rest)])
            });
        join([inside, others])
    })
}

/// Drops a packet if the accumulator is in `sorted`, by binary search, and goes on otherwise.
fn drop_listed(sorted: &[u32]) -> Block {
    if sorted.len() > 16 {
        let (low, high) = sorted.split_at(sorted.len() / 2);
        let below = drop_listed(low);
        let above = join([drop_listed(high), vec![skip(&below)]]);
        return join([when(BPF_JGE, high[0], above), below]);
    }
    let distances = (1..=sorted.len() as u8).rev();
    let tests = sorted
        .iter()
        .zip(distances)
        .map(|(&value, to_drop)| jump(BPF_JEQ, value, to_drop, 0));
    join([tests.collect(), vec![skip(&nothing())], nothing()])
}

fn fingerprint(addresses: &[IpAddr]) -> u32 {
    let words = addresses.iter().copied().flat_map(words);
    words.fold(0, |sum, word| sum.wrapping_mul(MIXER).wrapping_add(word))
}

/// Computes [`fingerprint`] in the accumulator.
fn load_fingerprint(offset: u32, words: u32) -> Block {
    let further = (1..words).flat_map(|index| {
        [
            op(BPF_ALU | BPF_MUL, MIXER),
            op(BPF_MISC | BPF_TAX, 0),
            load(BPF_W, offset + 4 * index),
            op(BPF_ALU | BPF_ADD | BPF_X, 0),
        ]
    });
    join([vec![load(BPF_W, offset)], further.collect()])
}

fn words(address: IpAddr) -> Vec<u32> {
    match address {
        IpAddr::V4(address) => vec![address.to_bits()],
        IpAddr::V6(address) => [96, 64, 32, 0]
            .map(|shift| (address.to_bits() >> shift) as u32)
            .into(),
    }
}

/// Runs `block` if the accumulator passes the test. A conditional jump reaches only 255 ahead.
fn when(test: u32, value: u32, block: Block) -> Block {
    match u8::try_from(block.len()) {
        Ok(length) => join([vec![jump(test, value, 0, length)], block]),
        Err(_) => join([vec![jump(test, value, 1, 0), skip(&block)], block]),
    }
}

fn pass() -> Block {
    vec![op(BPF_RET, SNAP_LENGTH as u32)]
}

fn join<const N: usize>(blocks: [Block; N]) -> Block {
    blocks.into_iter().flatten().collect()
}

fn skip(block: &Block) -> SockFilter {
    op(BPF_JMP | BPF_JA, block.len() as u32)
}

fn jump(test: u32, value: u32, if_true: u8, if_false: u8) -> SockFilter {
    SockFilter::new((BPF_JMP | test) as u16, if_true, if_false, value)
}

fn load(size: u32, offset: u32) -> SockFilter {
    op(BPF_LD | BPF_ABS | size, offset)
}

fn ancillary(field: i32) -> SockFilter {
    load(BPF_W, (libc::SKF_AD_OFF + field) as u32)
}

fn op(code: u32, value: u32) -> SockFilter {
    SockFilter::new(code as u16, 0, 0, value)
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixDatagram;

    use socket2::SockRef;

    use super::*;
    use crate::roaming::frames::tests::{data, question, rarp, reply, vrrp};
    use crate::roaming::muted::{MAX_HOSTS, MAX_UNMUTED_FRAMES};

    /// Has the kernel run the program, on a socket pair that carries the frames as they are.
    fn passes(ranges: &[&str], hosts: &[IpAddr]) -> impl Fn(&[u8]) -> bool + use<> {
        let ranges: Vec<_> = ranges.iter().map(|range| range.parse().unwrap()).collect();
        let mut muted = Muted::default();
        hosts.iter().for_each(|&host| _ = muted.add_host(host));
        let (sender, receiver) = UnixDatagram::pair().unwrap();
        receiver.set_nonblocking(true).unwrap();
        SockRef::from(&receiver)
            .attach_filter(&program(&ranges, &muted))
            .unwrap();
        move |frame| {
            sender.send(frame).unwrap();
            receiver.recv(&mut [0; SNAP_LENGTH]).is_ok()
        }
    }

    fn from(source: IpAddr) -> Vec<u8> {
        data([2; 6], source, source)
    }

    #[test]
    fn only_sources_in_a_range_pass() {
        let passes = passes(
            &[
                "10.0.9.0/24",
                "10.1.0.0/16",
                "fd00:9::/64",
                "fd00:a::100/120",
            ],
            &[],
        );
        for inside in ["10.0.9.5", "10.1.200.1", "fd00:9::5", "fd00:a::1ff"] {
            assert!(passes(&from(inside.parse().unwrap())), "{inside}");
        }
        for outside in ["10.0.8.5", "10.2.0.1", "fd00:9:0:1::5", "fd00:a::200"] {
            assert!(!passes(&from(outside.parse().unwrap())), "{outside}");
        }
    }

    #[test]
    fn exactly_the_muted_sources_are_dropped() {
        let address = |n: u8| {
            [format!("10.0.9.{n}"), format!("fd00:9::{n}")].map(|text| text.parse().unwrap())
        };
        let muted: Vec<_> = (0..=255).filter(|n| n % 3 != 0).flat_map(address).collect();
        let passes = passes(&["10.0.9.0/24", "fd00:9::/64"], &muted);
        for source in (0..=255).flat_map(address) {
            assert_eq!(passes(&from(source)), !muted.contains(&source), "{source}");
        }
    }

    #[test]
    fn other_sources_are_sampled_only_once_a_full_list_has_let_too_much_through() {
        let frame = from("fd00:9::5".parse().unwrap());
        let passed = |talkers: usize| {
            let talkers = (0..talkers as u16).map(|n| IpAddr::from([0xfd00, 9, 0, 0, 0, 0, 1, n]));
            let passes = passes(&["fd00:9::/64"], &talkers.collect::<Vec<_>>());
            (0..4000).filter(|_| passes(&frame)).count()
        };
        assert_eq!(passed(MAX_HOSTS + 1), 4000);
        assert!((1..500).contains(&passed(MAX_HOSTS + MAX_UNMUTED_FRAMES + 1)));
    }

    #[test]
    fn arp_rarp_neighbour_discovery_and_vrrp_always_pass() {
        let passes = passes(&[], &[]);
        assert!(passes(&rarp()));
        for address in ["10.0.9.5", "fd00:9::5"].map(|text| text.parse().unwrap()) {
            assert!(passes(&question(address, address)));
            assert!(passes(&reply([[2; 6]; 2], address, address)));
            assert!(passes(&vrrp(address, address)));
        }
    }
}
