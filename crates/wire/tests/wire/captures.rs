//! Packet captures of Open Overlay Router, lispers.net and tcpdump's test suite.

use std::fs::File;

use etherparse::{LaxSlicedPacket, TransportSlice};
use pcap_file::pcap::PcapReader;
use waypost_wire::*;

use crate::{capture, ip, is_signed_by, prefix};

struct Frame {
    number: usize,
    is_data: bool,
    payload: Vec<u8>,
}

fn frames(name: &str) -> Vec<Frame> {
    let mut reader = PcapReader::new(File::open(capture(name)).unwrap()).unwrap();
    let mut frames = Vec::new();
    while let Some(packet) = reader.next_packet() {
        let packet = packet.unwrap();
        let Some(TransportSlice::Udp(udp)) = LaxSlicedPacket::from_ethernet(packet.data())
            .unwrap()
            .transport
        else {
            panic!("{name} holds a frame that is not UDP");
        };
        frames.push(Frame {
            number: frames.len() + 1,
            is_data: udp.destination_port() == DATA_PORT,
            payload: udp.payload().to_vec(),
        });
    }
    frames
}

/// Reads every control message, and returns how many there were and how many had a valid MAC.
fn read_peer(frames: &[Frame]) -> (usize, usize) {
    let keys = [Algorithm::HmacSha1, Algorithm::HmacSha256]
        .map(|algorithm| Key::new(0, algorithm, b"peer-secret"));
    let (mut read, mut verified) = (0, 0);
    for Frame {
        number, payload, ..
    } in frames.iter().filter(|frame| !frame.is_data)
    {
        match Message::decode(payload).unwrap_or_else(|error| panic!("frame {number}: {error}")) {
            Message::Ecm(ecm) => drop(MapRequest::decode_without_site_id(&ecm.payload).unwrap()),
            Message::Register(_, auth) | Message::Notify(_, auth) | Message::NotifyAck(_, auth)
                if !auth.is_unauthenticated() =>
            {
                assert!(
                    keys.iter().any(|key| is_signed_by(payload, key)),
                    "frame {number}"
                );
                verified += 1;
            }
            _ => {}
        }
        read += 1;
    }
    (read, verified)
}

fn message(frames: &[Frame], number: usize) -> Result<Message, DecodeError> {
    Message::decode(&frames[number - 1].payload)
}

#[test]
fn open_overlay_router_with_a_move() {
    let frames = frames("peers/oor-basic.pcap");
    assert_eq!(read_peer(&frames), (36, 12));
    assert!(matches!(
        message(&frames, 36),
        Ok(Message::Request(MapRequest {
            smr: true,
            nonce: Nonce(0),
            ..
        }))
    ));
}

#[test]
fn open_overlay_router_in_an_instance() {
    let frames = frames("peers/oor-iid100-noproxy.pcap");
    assert_eq!(read_peer(&frames), (20, 8));
    let Ok(Message::Register(register, _)) = message(&frames, 1) else {
        panic!("no Map-Register")
    };
    assert_eq!(
        register.records[0].prefix.eid_prefix().unwrap().instance(),
        InstanceId(100)
    );
    assert_eq!(
        register.encode(
            &Key::new(0, Algorithm::HmacSha1, b"peer-secret"),
            MacLength::Full
        ),
        frames[0].payload
    );
    let data = frames.iter().filter(|frame| frame.is_data);
    let instances: Vec<_> = data
        .map(|frame| DataHeader::from_bytes(*frame.payload.first_chunk().unwrap()).instance())
        .collect();
    assert_eq!(instances, [InstanceId(100); 10]);
}

#[test]
fn lispers_net_lig_subscribing() {
    let frames = frames("peers/lispers-lig-pubsub.pcap");
    assert_eq!(read_peer(&frames), (14, 10));
    let Ok(Message::Ecm(ecm)) = message(&frames, 5) else {
        panic!("no ECM")
    };
    assert_eq!(
        Message::decode(&ecm.payload),
        Err(DecodeError::MissingSiteId)
    );
    let request = MapRequest::decode_without_site_id(&ecm.payload).unwrap();
    assert_eq!(
        request.records,
        [RequestRecord {
            prefix: prefix("203.0.113.2").into(),
            notify: true
        }]
    );
    let Ok(Message::Notify(publication, _)) = message(&frames, 10) else {
        panic!("no Map-Notify")
    };
    assert_eq!(publication.nonce, request.nonce);
    assert_eq!(
        publication.records[0].locators[0].address.ip(),
        Some(ip("192.0.2.12"))
    );
    assert_eq!(publication.encode_unauthenticated_ack(), frames[11].payload);
}

#[test]
fn lispers_net_xtr_subscribing() {
    let frames = frames("peers/lispers-xtr-pubsub.pcap");
    assert_eq!(read_peer(&frames), (18, 9));
    let Ok(Message::Request(probe)) = message(&frames, 12) else {
        panic!("no Map-Request")
    };
    assert!(probe.probe && probe.records[0].prefix.address == Address::None);
    let Ok(Message::Notify(publication, _)) = message(&frames, 18) else {
        panic!("no Map-Notify")
    };
    assert_eq!(publication.identity.unwrap().site_id, SiteId(7));
}

#[test]
fn tcpdump_registers_and_notifies() {
    for name in [
        "tcpdump/tcpdump_lisp_eid_register.pcap",
        "tcpdump/tcpdump_lisp_ipv6.pcap",
    ] {
        let frames = frames(name);
        assert!(matches!(message(&frames, 1), Ok(Message::Register(..))));
        assert!(message(&frames, 2).is_ok());
    }
    let frames = frames("tcpdump/tcpdump_lisp_eid_notify.pcap");
    assert!(message(&frames, 1).is_ok() && message(&frames, 2).is_ok());
    assert_eq!(message(&frames, 3), Err(DecodeError::Truncated("xTR-ID")));
    assert!(matches!(
        message(&frames, 4),
        Ok(Message::Notify(
            MapNotify {
                identity: Some(_),
                ..
            },
            _
        ))
    ));
}
