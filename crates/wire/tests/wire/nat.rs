//! The messages of NAT traversal.

use waypost_wire::*;

use crate::{NONCE, NONCE_HEX, bytes, identity, ip, key, prefix, record};

fn seen() -> NatInfo {
    NatInfo {
        public: "203.0.113.5:20001".parse().unwrap(),
        seen_by: ip("192.0.2.100"),
        relays: vec![ip("192.0.2.101")],
    }
}

fn info(answer: Option<NatInfo>) -> Info {
    Info {
        nonce: NONCE,
        ttl_minutes: 15,
        prefix: prefix("10.0.1.0/24").into(),
        answer,
    }
}

fn packet(payload: Vec<u8>) -> ControlPacket {
    ControlPacket {
        source: "192.168.1.2:4342".parse().unwrap(),
        destination: "192.0.2.100:4342".parse().unwrap(),
        payload,
    }
}

fn register() -> MapRegister {
    MapRegister {
        records: vec![record()],
        identity: Some(identity()),
        ..MapRegister::default()
    }
}

#[test]
fn an_info_reply_has_the_layout_of_the_draft() {
    let expected = bytes(&format!(
        "78000000 {NONCE_HEX} 0000 0000 0000000f 00 18 0001 0a000100
         4003 0000 07 00 0018 10f6 4e21 0001 cb007105 0001 c0000264 0000 0001 c0000265"
    ));
    assert_eq!(info(Some(seen())).encode(None), expected);
    let Ok(Some(NatMessage::Info(read, _))) = NatMessage::decode(&expected) else {
        panic!("not an Info-Reply");
    };
    assert_eq!(read, info(Some(seen())));
    for length in 0..expected.len() {
        assert!(NatMessage::decode(&expected[..length]).is_err(), "{length}");
    }
}

#[test]
fn a_padded_info_request_is_as_large_as_its_reply() {
    for algorithm in Algorithm::ALL {
        let key = key(algorithm);
        let signer = Some((&key, MacLength::Full));
        let request = info(None).encode_request(signer, ip("192.0.2.100"), 1);
        assert_eq!(request.len(), info(Some(seen())).encode(signer).len());
        let Ok(Some(NatMessage::Info(read, auth))) = NatMessage::decode(&request) else {
            panic!("not an Info-Request");
        };
        assert_eq!(read, info(None));
        assert!(auth.verify(&request, &key));
    }
}

#[test]
fn a_map_registers_trailer_cannot_be_changed_or_cut_off() {
    let key = key(Algorithm::HmacSha256);
    let mut wire = register().encode_with_trailer(&key, MacLength::Full, &seen().encode());
    let Ok((Message::Register(read, auth), length, trailer)) = NatInfo::decode_after_message(&wire)
    else {
        panic!("not a Map-Register");
    };
    assert_eq!((read, trailer), (register(), Some(seen())));
    assert!(auth.verify(&wire, &key) && !auth.verify(&wire[..length], &key));
    wire[length + 11] ^= 1;
    assert!(!auth.verify(&wire, &key));
}

#[test]
fn the_mac_for_a_relay_covers_the_payload_and_fits_the_overhead() {
    let (key, other) = (key(Algorithm::HmacSha256), key(Algorithm::HmacSha1));
    let address = "[2001:db8::1]:4342".parse().unwrap();
    let trailer = NatInfo {
        public: address,
        seen_by: address.ip(),
        relays: Vec::new(),
    };
    let ecm = RelayEcm {
        hop: RelayHop::ToRelay,
        packet: ControlPacket {
            source: address,
            destination: address,
            payload: trailer.encode(),
        },
    };
    let wire = ecm.encode(Some(&key));
    assert!(wire.len() <= RelayEcm::OVERHEAD, "{}", wire.len());
    let Ok(Some(NatMessage::Ecm(mut read, Some(auth)))) = NatMessage::decode(&wire) else {
        panic!("not a signed ECM");
    };
    assert_eq!(read, ecm);
    assert!(auth.verify(&read, &key) && !auth.verify(&read, &other));
    read.packet.payload[9] ^= 1;
    assert!(!auth.verify(&read, &key));
}

#[test]
fn a_map_request_may_have_the_bits_that_rfc_9301_reserves() {
    let ecm = RelayEcm {
        hop: RelayHop::FromRelay,
        packet: packet(MapRequest::default().encode()),
    };
    assert_eq!(NatMessage::decode(&ecm.encode(None)), Ok(None));
}

pub fn tshark_cases() -> Vec<(u16, Vec<u8>, &'static [&'static str])> {
    let key = key(Algorithm::HmacSha1);
    let signer = Some((&key, MacLength::Full));
    let ecm = RelayEcm {
        hop: RelayHop::ToRelay,
        packet: packet(register().encode_with_trailer(&key, MacLength::Full, &seen().encode())),
    };
    let notify = MapNotify {
        records: vec![record()],
        ..MapNotify::default()
    };
    vec![
        (
            CONTROL_PORT,
            info(None).encode_request(signer, ip("192.0.2.100"), 8),
            &["Info (7)", "Nonce: 0x0102030405060708", "10.0.1.0"],
        ),
        (
            CONTROL_PORT,
            info(Some(seen())).encode(signer),
            &[
                "NAT Traversal",
                "ETR UDP Port Number: 20001",
                "203.0.113.5",
                "192.0.2.101",
            ],
        ),
        (
            CONTROL_PORT,
            ecm.encode(None),
            &["Encapsulated Control Message (8)", "Map-Register (3)"],
        ),
        (
            DATA_PORT,
            packet(notify.encode(&key, MacLength::Full)).encode_as_data(),
            &["Instance ID: 16777215", "Map-Notify (4)"],
        ),
    ]
}
