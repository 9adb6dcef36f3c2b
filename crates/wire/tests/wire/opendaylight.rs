//! OpenDaylight's test vectors, against the fields that another parser read from them.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use waypost_wire::*;

use crate::{NONCE_HEX, bytes, capture, ip, is_signed_by};

#[test]
fn every_vector_reads_as_its_manifest_says() {
    let folder = capture("opendaylight");
    let manifest: Value =
        serde_json::from_slice(&fs::read(folder.join("manifest.json")).unwrap()).unwrap();
    let vectors = manifest["vectors"].as_array().unwrap();
    assert_eq!(vectors.len(), 56);
    vectors.iter().for_each(|vector| check(&folder, vector));
}

fn check(folder: &Path, vector: &Value) {
    let file = vector["file"].as_str().unwrap();
    let hex = fs::read_to_string(folder.join(file)).unwrap();
    if vector["kind"] == "addr" {
        return check_address(&hex, &vector["expected"]["address"], file);
    }
    let datagram = bytes(&hex);
    assert_within(&describe(&datagram), &vector["expected"], file);
    let mut keys = Algorithm::ALL
        .iter()
        .map(|&algorithm| Key::new(0, algorithm, b"password"));
    assert_eq!(
        keys.any(|key| is_signed_by(&datagram, &key)),
        vector["hmac_key"] == "password",
        "{file}"
    );
}

/// Reads the address as a source EID, so that a wrong length would spoil the ITR-RLOC after it.
fn check_address(hex: &str, expected: &Value, file: &str) {
    let datagram = bytes(&format!("10000000 {NONCE_HEX} {hex} 0001 c0000201"));
    let Ok(Message::Request(request)) = Message::decode(&datagram) else {
        panic!("{file} is unreadable")
    };
    assert_eq!(request.itr_rlocs, [ip("192.0.2.1").into()], "{file}");
    assert_eq!(request.encode(), datagram, "{file}");
    if expected["lcaf"] == 2 {
        assert_within(&address(&request.source_eid), expected, file);
    }
}

/// The manifest has more fields than we keep. Every one that we do keep must agree.
fn assert_within(ours: &Value, expected: &Value, place: &str) {
    match (ours, expected) {
        (Value::Object(fields), _) => {
            for (name, value) in fields {
                assert_within(value, &expected[name], &format!("{place}.{name}"));
            }
        }
        (Value::Array(items), Value::Array(expected)) if items.len() == expected.len() => {
            items
                .iter()
                .zip(expected)
                .for_each(|(item, expected)| assert_within(item, expected, place));
        }
        _ => assert_eq!(ours, expected, "{place}"),
    }
}

fn describe(datagram: &[u8]) -> Value {
    let hex = |number: u64| format!("{number:016x}");
    let mappings =
        |message_type: u8, nonce: Nonce, records: &[Record], identity: Option<Identity>| {
            json!({
                "type": message_type,
                "nonce": hex(nonce.0),
                "records": Vec::from_iter(records.iter().map(record)),
                "xtr_id": identity.map(|identity| identity.xtr_id),
                "site_id": identity.map(|identity| hex(identity.site_id.0)),
            })
        };
    match Message::decode(datagram).unwrap() {
        Message::Request(request) => json!({
            "type": 1,
            "nonce": hex(request.nonce.0),
            "source_eid": address(&request.source_eid),
            "itr_rlocs": Vec::from_iter(request.itr_rlocs.iter().map(address)),
            "records": Vec::from_iter(request.records.iter().map(|record| json!({
                "N": u8::from(record.notify),
                "mask_len": record.prefix.length,
                "eid": address(&record.prefix.address),
            }))),
            "map_reply_record": request.mapping.as_ref().map_or(json!({}), record),
        }),
        Message::Reply(reply) => mappings(2, reply.nonce, &reply.records, None),
        Message::Register(register, _) => {
            mappings(3, register.nonce, &register.records, register.identity)
        }
        Message::Notify(notify, _) => mappings(4, notify.nonce, &notify.records, notify.identity),
        Message::NotifyAck(ack, _) => mappings(5, ack.nonce, &ack.records, ack.identity),
        Message::Ecm(ecm) => json!({
            "inner_src": ecm.source.ip(),
            "inner_dst": ecm.destination.ip(),
            "inner_sport": ecm.source.port(),
            "inner_dport": ecm.destination.port(),
            "inner": describe(&ecm.payload),
        }),
    }
}

fn record(record: &Record) -> Value {
    json!({
        "ttl": record.ttl_minutes,
        "mask_len": record.prefix.length,
        "A": u8::from(record.authoritative),
        "map_version": record.map_version,
        "eid": address(&record.prefix.address),
        "locators": Vec::from_iter(record.locators.iter().map(|locator| json!({
            "priority": locator.priority,
            "weight": locator.weight,
            "m_priority": locator.multicast_priority,
            "m_weight": locator.multicast_weight,
            "L": u8::from(locator.local),
            "p": u8::from(locator.probed),
            "R": u8::from(locator.reachable),
            "rloc": address(&locator.address),
        }))),
    })
}

fn address(address: &Address) -> Value {
    match address {
        Address::None => Value::Null,
        Address::Ip(ip) => json!(ip),
        Address::Instance(eid) => json!({ "iid": eid.instance, "addr": eid.address }),
        Address::Other(afi, _) => json!({ "afi": afi }),
    }
}
