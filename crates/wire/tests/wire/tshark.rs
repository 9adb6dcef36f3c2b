//! Wireshark's dissector as an independent reader of what we encode.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use waypost_wire::*;

use crate::{NONCE, identity, ip, key, prefix, record};

#[test]
fn tshark_reads_what_we_encode() {
    waypost_test_runner::require("tshark");
    let cases = [cases(), crate::nat::tshark_cases()].concat();
    let text = dissect(cases.iter().map(|(port, payload, _)| (*port, &payload[..])));
    let frames: Vec<_> = text.split("\nFrame ").collect();
    assert_eq!(frames.len(), cases.len(), "{text}");
    for (frame, (_, _, expected)) in frames.iter().zip(&cases) {
        for phrase in *expected {
            assert!(frame.contains(phrase), "no {phrase:?} in\n{frame}");
        }
        assert!(
            !frame.contains("Malformed") && !frame.contains("Expert Info"),
            "{frame}"
        );
    }
}

/// A UDP port, a payload, and phrases that tshark must print for it.
fn cases() -> Vec<(u16, Vec<u8>, &'static [&'static str])> {
    let tenant = Record::positive(
        prefix("[7]2001:db8:1::/48"),
        vec![Locator::new(ip("2001:db8::9"), 2, 50)],
        10,
    );
    let records = vec![record(), tenant];
    let key = key(Algorithm::HmacSha256);
    let request = MapRequest {
        nonce: NONCE,
        smr_invoked: true,
        itr_rlocs: vec![ip("192.0.2.1").into()],
        records: vec![RequestRecord {
            prefix: prefix("10.0.2.7").into(),
            notify: true,
        }],
        identity: Some(identity()),
        ..MapRequest::default()
    };
    let ecm = |source: &str, destination: &str| {
        let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
        Ecm {
            to_etr: false,
            security: None,
            source,
            destination,
            payload: request.encode(),
        }
        .encode()
    };
    let denied = Record::negative(prefix("10.0.0.0/8"), Action::NativelyForward, 15);
    let reply = MapReply {
        probe: true,
        records: vec![denied],
        ..MapReply::default()
    };
    let register = MapRegister {
        proxy_reply: true,
        want_notify: true,
        records: records.clone(),
        identity: Some(identity()),
        ..MapRegister::default()
    };
    let notify = MapNotify {
        nonce: NONCE,
        records,
        identity: Some(identity()),
    };
    let mut data = DataHeader::default()
        .with_nonce(77, true)
        .with_instance(InstanceId(7))
        .to_bytes()
        .to_vec();
    let ping = PacketBuilder::ipv4([10, 0, 1, 2], [10, 0, 2, 2], 64).icmpv4_echo_reply(1, 1);
    ping.write(&mut data, &[]).unwrap();
    vec![
        (
            CONTROL_PORT,
            ecm("10.0.1.2:4342", "10.0.2.7:4342"),
            &[
                "Map-Request (1)",
                "Nonce: 0x0102030405060708",
                "(SMR-invoked): Set",
                "10.0.2.7/32",
            ],
        ),
        (
            CONTROL_PORT,
            ecm("10.0.1.2:4342", "[2001:db8::2]:4342"),
            &[
                "Encapsulated Control Message (8)",
                "Dst: 2001:db8::2",
                "ITR-RLOC 1: 192.0.2.1",
            ],
        ),
        (
            CONTROL_PORT,
            reply.encode(),
            &[
                "Map-Reply (2)",
                "(Probe): Set",
                "10.0.0.0/8",
                "Natively-Forward",
            ],
        ),
        (
            CONTROL_PORT,
            register.encode(&key, MacLength::Full),
            &[
                "Map-Register (3)",
                "(Proxy-Map-Reply): Set",
                "(Want-Map-Notify): Set",
                "[7] 2001:db8:1::/48",
                "Site-ID: 0000000000000009",
            ],
        ),
        (
            CONTROL_PORT,
            notify.encode(&key, MacLength::Truncated),
            &[
                "Map-Notify (4)",
                "Data Length: 16",
                "RLOC: 2001:db8::9",
                "xTR-ID: 000102030405060708090a0b0c0d0e0f",
            ],
        ),
        (
            DATA_PORT,
            data,
            &["Instance ID: 7", "Nonce: 77", "Echo (ping) reply"],
        ),
    ]
}

fn dissect<'a>(datagrams: impl Iterator<Item = (u16, &'a [u8])>) -> String {
    let mut pcap = PcapWriter::new(Vec::new()).unwrap();
    for (port, payload) in datagrams {
        let mut frame = Vec::new();
        let headers =
            PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64);
        headers.udp(port, port).write(&mut frame, payload).unwrap();
        pcap.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame).unwrap())
            .unwrap();
    }
    let mut tshark = Command::new("tshark")
        .args([
            "-n",
            "-V",
            "-r",
            "-",
            "-o",
            "ip.check_checksum:TRUE",
            "-o",
            "udp.check_checksum:TRUE",
        ])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    tshark
        .stdin
        .take()
        .unwrap()
        .write_all(&pcap.into_inner())
        .unwrap();
    String::from_utf8(tshark.wait_with_output().unwrap().stdout).unwrap()
}
