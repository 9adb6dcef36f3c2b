//! Our daemons do not carry or multiply a stranger's traffic.

use std::net::IpAddr;
use std::time::Instant;

use etherparse::PacketBuilder;
use waypost_wire::{DATA_PORT, DataHeader, InstanceId};

use crate::support::visitor::*;
use crate::support::*;

const MARK: &[u8] = b"from the stranger";
const REPLY_RATE: u64 = 10;
const REQUESTS: u64 = 100;

fn is_marked(packet: &Packet) -> bool {
    packet.udp().is_some_and(|udp| udp.payload.ends_with(MARK))
}

fn data_packet(instance: u32, destination: [u8; 4]) -> Vec<u8> {
    let mut packet = DataHeader::default()
        .with_instance(InstanceId(instance))
        .to_bytes()
        .to_vec();
    PacketBuilder::ipv4([10, 0, 66, 1], destination, 64)
        .udp(9, 9)
        .write(&mut packet, MARK)
        .unwrap();
    packet
}

#[test]
fn a_router_decapsulates_only_for_its_own_site() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default())?;
    let stranger = Visitor::join(&bed, &net.core, 66)?;
    net.a.ping(&net.b)?;
    let (elsewhere, own) = (
        [
            Capture::start(&net.b.router, "wan")?,
            Capture::start(&net.map_server.node, "wan")?,
        ],
        Capture::start(&net.a.host, "eth0")?,
    );

    // Another site's host, a node of the underlay, the router's own RLOC, and another tenant.
    for (instance, destination) in [
        (0, [10, 0, 2, 2]),
        (0, [192, 0, 2, 100]),
        (0, [192, 0, 2, 1]),
        (7, [10, 0, 1, 2]),
    ] {
        stranger
            .socket
            .send_to(&data_packet(instance, destination), (net.a.rloc, DATA_PORT))?;
    }
    wait_for_count(&net.a.daemon, "drops/not-our-eid", 3)?;
    wait_for_count(&net.a.daemon, "drops/unknown-instance", 1)?;
    assert!(!own.packets().iter().any(is_marked));

    // Data is not authenticated, so the same packet does reach the site's own host.
    stranger
        .socket
        .send_to(&data_packet(0, [10, 0, 1, 2]), (net.a.rloc, DATA_PORT))?;
    own.wait_for(is_marked)?;
    let mut passed_on = elsewhere.iter().flat_map(Capture::packets);
    assert!(!passed_on.any(|packet| is_marked(&packet)));
    Ok(())
}

#[test]
fn a_map_server_and_an_etr_answer_no_faster_than_their_reply_rate() -> Result {
    let bed = testbed!();
    let limit = format!("[control]\nreply-rate = {REPLY_RATE}");
    let options = Options {
        map_server: &limit,
        a: &limit,
        b: "[map-server]\nproxy-reply = false",
        ..Options::default()
    };
    let net = TwoSites::start(&bed, options)?;
    let stranger = Visitor::join(&bed, &net.core, 66)?;
    let server = &net.map_server;

    let bystander = Visitor::join(&bed, &net.core, 67)?;
    let proxied =
        |nonce| stranger.encapsulate(bystander.request(nonce, "10.0.1.2", false).encode());
    assert_limited(
        &stranger,
        &server.daemon,
        server.address,
        &bystander,
        proxied,
    )?;

    let bystander = Visitor::join(&bed, &net.core, 68)?;
    let direct = |nonce| stranger.encapsulate(bystander.request(nonce, "10.0.1.2", false).encode());
    assert_limited(&stranger, &net.a.daemon, net.a.rloc, &bystander, direct)?;

    // Requests that are passed on to an ETR count too, whatever inner source each one shows.
    let bystander = Visitor::join(&bed, &net.core, 69)?;
    let passed_on = |nonce| {
        let mut ecm = stranger.encapsulate(bystander.request(nonce, "10.0.2.2", false).encode());
        ecm[19] = nonce as u8;
        ecm
    };
    assert_limited(
        &stranger,
        &server.daemon,
        server.address,
        &bystander,
        passed_on,
    )
}

/// Sends `daemon` requests whose answers go to `bystander`, and counts what arrives there.
fn assert_limited(
    stranger: &Visitor,
    daemon: &Daemon,
    address: IpAddr,
    bystander: &Visitor,
    request: impl Fn(u64) -> Vec<u8>,
) -> Result {
    let capture = Capture::start(&bystander.node, "wan")?;
    let refused = counter(daemon, "rejected/rate-limited")?;
    let start = Instant::now();
    (0..REQUESTS).try_for_each(|nonce| stranger.send(address, &request(nonce)))?;
    let answers = || {
        let is_answer = |packet: &&Packet| {
            packet
                .udp()
                .is_some_and(|udp| udp.destination.ip() == bystander.address)
        };
        capture.packets().iter().filter(is_answer).count() as u64
    };
    wait_until("every request to be answered or refused", || {
        Ok(answers() + counter(daemon, "rejected/rate-limited")? - refused >= REQUESTS)
    })?;
    // One second's worth may go at once.
    let allowed = REPLY_RATE * (start.elapsed().as_secs() + 2);
    assert!((1..=allowed).contains(&answers()), "{} answers", answers());
    Ok(())
}
