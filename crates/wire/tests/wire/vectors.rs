//! Bytes written out from the RFCs' figures, checked in both directions.

use waypost_wire::*;

use crate::{IDENTITY_HEX, NONCE, NONCE_HEX, RECORD_HEX, bytes, identity, ip, prefix, record};

#[track_caller]
fn check_request(request: MapRequest, hex: &str) {
    assert_eq!(request.encode(), bytes(hex));
    assert_eq!(Message::decode(&bytes(hex)), Ok(Message::Request(request)));
}

#[track_caller]
fn check_reply(reply: MapReply, hex: &str) {
    assert_eq!(reply.encode(), bytes(hex));
    assert_eq!(Message::decode(&bytes(hex)), Ok(Message::Reply(reply)));
}

fn subscription() -> MapRequest {
    MapRequest {
        nonce: NONCE,
        itr_rlocs: vec![ip("192.0.2.1").into(), ip("2001:db8::1").into()],
        records: vec![RequestRecord {
            prefix: prefix("[7]10.0.0.0/16").into(),
            notify: true,
        }],
        identity: Some(identity()),
        ..MapRequest::default()
    }
}

#[test]
fn subscription_request() {
    let rlocs = "0001 c0000201  0002 20010db8000000000000000000000001";
    let record = "80 10  4003 0000 02 20 000a 00000007 0001 0a000000";
    check_request(
        subscription(),
        &format!("10100101 {NONCE_HEX} 0000 {rlocs} {record} {IDENTITY_HEX}"),
    );
}

#[test]
fn each_request_flag_has_its_bit() {
    let bare = || MapRequest {
        nonce: NONCE,
        itr_rlocs: vec![Address::None],
        ..MapRequest::default()
    };
    for (request, word) in [
        (
            MapRequest {
                authoritative: true,
                ..bare()
            },
            "18000000",
        ),
        (
            MapRequest {
                probe: true,
                ..bare()
            },
            "12000000",
        ),
        (
            MapRequest {
                smr: true,
                ..bare()
            },
            "11000000",
        ),
        (
            MapRequest {
                pitr: true,
                ..bare()
            },
            "10800000",
        ),
        (
            MapRequest {
                smr_invoked: true,
                ..bare()
            },
            "10400000",
        ),
        (
            MapRequest {
                local_xtr: true,
                ..bare()
            },
            "10004000",
        ),
        (
            MapRequest {
                dont_reply: true,
                ..bare()
            },
            "10002000",
        ),
    ] {
        check_request(request, &format!("{word} {NONCE_HEX} 0000 0000"));
    }
    let with_mapping = MapRequest {
        mapping: Some(record()),
        ..bare()
    };
    check_request(
        with_mapping,
        &format!("14000000 {NONCE_HEX} 0000 0000 {RECORD_HEX}"),
    );
}

#[test]
fn a_request_with_the_i_bit_needs_both_ids() {
    let whole = subscription().encode();
    let without_site_id = &whole[..whole.len() - 8];
    assert_eq!(
        Message::decode(without_site_id),
        Err(DecodeError::MissingSiteId)
    );
    assert_eq!(
        Message::decode(&whole[..whole.len() - 24]),
        Err(DecodeError::Truncated("xTR-ID"))
    );
    let lenient = MapRequest::decode_without_site_id(without_site_id).unwrap();
    assert_eq!(
        lenient.identity,
        Some(Identity {
            site_id: SiteId(0),
            ..identity()
        })
    );
}

#[test]
fn positive_and_negative_replies() {
    let reply = MapReply {
        nonce: NONCE,
        ..MapReply::default()
    };
    let probe = MapReply {
        probe: true,
        records: vec![record()],
        ..reply.clone()
    };
    check_reply(probe, &format!("28000001 {NONCE_HEX} {RECORD_HEX}"));
    let denied = Record {
        authoritative: true,
        map_version: 0xabc,
        ..Record::negative(prefix("10.0.0.0/8"), Action::AuthFailure, 1)
    };
    let negative = MapReply {
        echo_nonce: true,
        records: vec![denied],
        ..reply
    };
    check_reply(
        negative,
        &format!("24000001 {NONCE_HEX} 00000001 00 08 b000 0abc 0001 0a000000"),
    );
}

#[test]
fn an_unknown_lcaf_is_stepped_over_and_an_unknown_afi_is_not() {
    let odd = Record {
        prefix: Prefix {
            address: Address::Other(16387, bytes("0000 63 00 0003 aabbcc").into()),
            length: 0,
        },
        ..Record::default()
    };
    let reply = MapReply {
        nonce: NONCE,
        records: vec![odd, record()],
        ..MapReply::default()
    };
    let start = format!("20000002 {NONCE_HEX} 00000000 00 00 0000 0000");
    check_reply(
        reply,
        &format!("{start} 4003 0000 63 00 0003 aabbcc {RECORD_HEX}"),
    );
    let unknown = bytes(&format!("{start} 0063 aabbcc {RECORD_HEX}"));
    assert_eq!(Message::decode(&unknown), Err(DecodeError::UnknownAfi(99)));
}

#[test]
fn encapsulated_control_message() {
    let ecm = Ecm {
        to_etr: false,
        security: None,
        source: "10.0.0.1:4342".parse().unwrap(),
        destination: "10.0.0.2:4342".parse().unwrap(),
        payload: vec![0x10, 0],
    };
    let wire = bytes(
        "80000000  4500 001e 0000 4000 40 11 26cd 0a000001 0a000002  10f6 10f6 000a b9eb  1000",
    );
    assert_eq!(ecm.encode(), wire);
    assert_eq!(Message::decode(&wire), Ok(Message::Ecm(ecm)));
    let mut tcp = wire;
    tcp[13] = 6;
    assert_eq!(Message::decode(&tcp), Err(DecodeError::InnerHeader));
}

#[test]
fn counts_past_their_fields_are_cut_and_never_wrap() {
    let mut request = subscription();
    request.itr_rlocs = vec![Address::None; 40];
    request.records = vec![RequestRecord::default(); 300];
    let Ok(Message::Request(read)) = Message::decode(&request.encode()) else {
        panic!("unreadable")
    };
    assert_eq!(
        (read.itr_rlocs.len(), read.records.len()),
        (MAX_ITR_RLOCS, MAX_RECORDS)
    );
    assert_eq!(read.identity, Some(identity()));
}

#[test]
fn data_headers() {
    let plain = DataHeader::default();
    for (header, hex) in [
        (plain.with_instance(InstanceId(0)), "00000000 00000000"),
        (plain.with_nonce(0xffab_cdef, true), "a0abcdef 00000000"),
        (
            plain.with_nonce(1, true).with_map_versions(0x123, 0x456),
            "10123456 00000000",
        ),
        (plain.with_locator_status(0x8000_0001), "40000000 80000001"),
        (
            plain
                .with_locator_status(0x103)
                .with_instance(InstanceId(100)),
            "48000000 00006403",
        ),
        (
            plain
                .with_instance(InstanceId(100))
                .with_locator_status(0x103),
            "48000000 00006403",
        ),
    ] {
        assert_eq!(header.to_bytes()[..], bytes(hex));
        assert_eq!(DataHeader::from_bytes(header.to_bytes()), header);
    }
}

#[test]
fn data_header_fields_count_only_with_their_flags() {
    let read = |hex| DataHeader::from_bytes(bytes(hex).try_into().unwrap());
    let unflagged = read("20123456 ffffffff");
    assert_eq!(
        (
            unflagged.nonce(),
            unflagged.map_versions(),
            unflagged.locator_status()
        ),
        (None, None, None)
    );
    assert_eq!(unflagged.instance(), InstanceId(0));
    assert!(!unflagged.requests_echo() && !unflagged.is_encrypted());
    let everything = read("f9123456 00006403");
    assert_eq!(
        (everything.nonce(), everything.map_versions()),
        (Some(0x12_3456), None)
    );
    assert_eq!(
        (everything.instance(), everything.locator_status()),
        (InstanceId(100), Some(3))
    );
    assert!(everything.requests_echo() && everything.is_encrypted());
    assert_eq!(
        read("10123456 00000000").map_versions(),
        Some((0x123, 0x456))
    );
}
