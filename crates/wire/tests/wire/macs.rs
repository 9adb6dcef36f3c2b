//! Authenticated messages. The expected MACs come from Python's `hmac` and `cryptography`.

use hmac::{Hmac, KeyInit, Mac};
use waypost_wire::Algorithm::{HmacSha1, HmacSha256, HmacSha256Hkdf};
use waypost_wire::MacLength::{Full, Truncated};
use waypost_wire::{Algorithm, Key, MapNotify, MapRegister, Message};

use crate::{
    IDENTITY_HEX, NONCE, NONCE_HEX, RECORD_HEX, bit_flips, bytes, identity, is_signed_by, key,
    record,
};

fn register() -> MapRegister {
    MapRegister {
        nonce: NONCE,
        records: vec![record()],
        ..MapRegister::default()
    }
}

fn notify() -> MapNotify {
    MapNotify {
        nonce: NONCE,
        records: vec![record()],
        identity: None,
    }
}

#[test]
fn every_algorithm_and_length() {
    for (algorithm, length, auth) in [
        (
            HmacSha1,
            Full,
            "01 0014 7018f43fc2e975dd44004322907baee23ad9d175",
        ),
        (HmacSha1, Truncated, "01 000c 919df1c481b435c76b6128f7"),
        (
            HmacSha256,
            Full,
            "02 0020 2a8bbdfc993b7e0c53efb53ed8f686a4811504db860682b33ff57d64e16591f8",
        ),
        (
            HmacSha256,
            Truncated,
            "02 0010 3be00a7fcfc8ea5351f5b0bb2e42c79d",
        ),
        (
            HmacSha256Hkdf,
            Full,
            "03 0020 bd49004b57d6321be84678b86e96c4fc493fc85e7a2f3dbf1e128983834aadb9",
        ),
    ] {
        let wire = bytes(&format!("30000001 {NONCE_HEX} 00 {auth} {RECORD_HEX}"));
        assert_eq!(register().encode(&key(algorithm), length), wire);
        let Ok(Message::Register(read, auth)) = Message::decode(&wire) else {
            panic!("unreadable")
        };
        assert_eq!((read, auth.mac_length()), (register(), length));
        assert!(auth.verify(&wire, &key(algorithm)));
    }
}

#[test]
fn hkdf_salts_differ_by_message_type() {
    let key = key(HmacSha256Hkdf);
    for (encoded, word, mac) in [
        (
            notify().encode(&key, Full),
            "40000001",
            "d1795ad050a2e3db6d27c54e57201ad5f8770d4589da9da04f2bb002e112cdf9",
        ),
        (
            notify().encode_ack(&key, Full),
            "50000001",
            "fd3ef3e7fd88ce7b00199c2339f80795e279d21d867a60074e62bb02bcba6a8e",
        ),
    ] {
        assert_eq!(
            encoded,
            bytes(&format!("{word} {NONCE_HEX} 00 03 0020 {mac} {RECORD_HEX}"))
        );
        assert!(is_signed_by(&encoded, &key));
    }
}

#[test]
fn a_register_with_every_flag_and_its_ids() {
    let register = MapRegister {
        proxy_reply: true,
        lisp_sec: true,
        use_ttl: true,
        merge: true,
        want_notify: true,
        identity: Some(identity()),
        ..register()
    };
    let mac = "3067eb2b3eed00fc23b6e6a26430fbddc824437421ae645d3676234aa6172a48";
    let wire = bytes(&format!(
        "3e000d01 {NONCE_HEX} 07 02 0020 {mac} {RECORD_HEX} {IDENTITY_HEX}"
    ));
    assert_eq!(
        register.encode(&Key::new(7, HmacSha256, b"secret"), Full),
        wire
    );
    assert_eq!(wire.len(), MapRegister::OVERHEAD + record().encoded_len());
    assert!(matches!(Message::decode(&wire), Ok(Message::Register(read, _)) if read == register));
}

#[test]
fn no_bit_can_be_changed_and_no_byte_added() {
    for algorithm in Algorithm::ALL {
        let key = key(algorithm);
        let wire = MapNotify {
            identity: Some(identity()),
            ..notify()
        }
        .encode(&key, Truncated);
        assert!(is_signed_by(&wire, &key));
        assert!(bit_flips(&wire).all(|changed| !is_signed_by(&changed, &key)));
        assert!(!is_signed_by(&[&wire[..], &[0]].concat(), &key));
    }
}

#[test]
fn the_key_decides_the_id_and_the_algorithm() {
    let wire = register().encode(&key(HmacSha1), Full);
    for other in [
        key(HmacSha256),
        Key::new(1, HmacSha1, b"secret"),
        Key::new(0, HmacSha1, b"other"),
    ] {
        assert!(!is_signed_by(&wire, &other), "{other:?}");
    }
}

#[test]
fn a_correct_mac_of_any_other_length_fails() {
    for length in 0..=32 {
        let zeros = "00".repeat(length);
        let mut wire = bytes(&format!(
            "40000001 {NONCE_HEX} 00 02 {length:04x} {zeros} {RECORD_HEX}"
        ));
        let hmac = Hmac::<sha2::Sha256>::new_from_slice(b"secret").unwrap();
        let mac = hmac.chain_update(&wire).finalize().into_bytes();
        wire[16..16 + length].copy_from_slice(&mac[..length]);
        assert_eq!(
            is_signed_by(&wire, &key(HmacSha256)),
            [16, 32].contains(&length),
            "{length}"
        );
    }
}

#[test]
fn algorithm_zero_authenticates_nothing() {
    let wire = notify().encode_unauthenticated_ack();
    assert_eq!(
        wire,
        bytes(&format!("50000001 {NONCE_HEX} 00 00 0000 {RECORD_HEX}"))
    );
    assert!(
        matches!(Message::decode(&wire), Ok(Message::NotifyAck(_, auth)) if auth.is_unauthenticated())
    );
    assert!(
        Algorithm::ALL
            .iter()
            .all(|&algorithm| !is_signed_by(&wire, &key(algorithm)))
    );
}
