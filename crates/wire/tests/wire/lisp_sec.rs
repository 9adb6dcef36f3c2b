//! LISP-SEC. The expected keys and MACs come from Python's `hmac` and `cryptography`.

use waypost_wire::*;

use crate::{NONCE, NONCE_HEX, RECORD_HEX, bit_flips, bytes, key, prefix, record};

const WRAPPED_OTK: &str = "a83122a520aa6483 2a8e20fc3ac8fd6fb58ca9dac619c9c7";
const INNER_HEADERS: &str = "4500 001c 0000 4000 40 11 26cf 0a000001 0a000002  10f6 10f6 0008 c9ef";

fn itr_otk() -> Otk {
    Otk::new(std::array::from_fn(|index| index as u8))
}

fn itr_key() -> Key {
    key(Algorithm::HmacSha256)
}

fn site_key() -> Key {
    Key::new(3, Algorithm::HmacSha256, b"site")
}

fn request() -> EcmSecurity {
    EcmSecurity::request(&itr_otk(), NONCE, &itr_key())
}

fn reply() -> MapReply {
    MapReply {
        nonce: NONCE,
        records: vec![record()],
        ..MapReply::default()
    }
}

fn in_ecm(security: EcmSecurity) -> Vec<u8> {
    let [source, destination] =
        ["10.0.0.1:4342", "10.0.0.2:4342"].map(|text| text.parse().unwrap());
    Ecm {
        to_etr: false,
        security: Some(security),
        source,
        destination,
        payload: Vec::new(),
    }
    .encode()
}

fn from_ecm(datagram: &[u8]) -> EcmSecurity {
    match Message::decode(datagram) {
        Ok(Message::Ecm(ecm)) => ecm.security.unwrap(),
        other => panic!("{other:?}"),
    }
}

fn from_ad(hex: &str) -> EcmSecurity {
    from_ecm(&bytes(&format!("88000000 {hex} {INNER_HEADERS}")))
}

/// `None` if `datagram` is no Map-Reply at all.
fn verify(datagram: &[u8]) -> Option<Result<Vec<EidPrefix>, SecurityError>> {
    match Message::decode(datagram) {
        Ok(Message::Reply(reply)) => Some(reply.verify(datagram, &itr_otk())),
        _ => None,
    }
}

#[test]
fn protected_request() {
    let wire = bytes(&format!(
        "88000000 01000002 001c 00 02 {WRAPPED_OTK} 0004 0002 {INNER_HEADERS}"
    ));
    assert_eq!(in_ecm(request()), wire);
    assert_eq!(from_ecm(&wire).unwrap_otk(NONCE, &itr_key()), Ok(itr_otk()));
    assert_eq!(
        from_ad(&format!("01000002 0018 00 02 {WRAPPED_OTK} 0004 0002")),
        request()
    );
}

#[test]
fn an_otk_unwraps_only_with_its_key_and_nonce() {
    let other = Key::new(0, Algorithm::HmacSha256, b"other");
    assert_eq!(
        request().unwrap_otk(NONCE, &other),
        Err(SecurityError::WrongKey)
    );
    assert_eq!(
        request().unwrap_otk(NONCE.plus(1), &itr_key()),
        Err(SecurityError::WrongKey)
    );
    let passed_on = request().rewrapped(&itr_otk(), NONCE, &other);
    assert_eq!(passed_on.unwrap_otk(NONCE, &other), Ok(itr_otk()));
    let unencrypted = from_ad(&format!(
        "01000002 001c 00 01 {} 0004 0002",
        "00".repeat(24)
    ));
    assert_eq!(
        unencrypted.unwrap_otk(NONCE, &itr_key()),
        Err(SecurityError::NullKeyWrap)
    );
}

#[test]
fn derived_keys() {
    let pubsub_key = bytes("98cb6e293ea4db45c43ac8f33fd42e30bb2845acfcb79d2beb994a7b994c6b77");
    assert_eq!(
        itr_otk().pubsub_key(NONCE),
        Key::new(0, Algorithm::HmacSha256, &pubsub_key)
    );
    let ms_otk = bytes("4e24185f0cf7d7413ccbe2ba72d38dfc");
    let forwarded = request().for_etr(&itr_otk(), NONCE, &site_key(), &[], false);
    assert_eq!(
        forwarded.unwrap_otk(NONCE, &site_key()),
        Ok(Otk::new(ms_otk.clone().try_into().unwrap()))
    );
    assert_ne!(
        itr_otk().fingerprint()[..],
        ms_otk,
        "fingerprints are stored, so they must be no key"
    );
}

#[test]
fn a_proxy_and_an_etr_sign_the_same_reply() {
    let wire = bytes(&format!(
        "22000001 {NONCE_HEX} {RECORD_HEX} 01000000
         0030 0002 01 00 0002  00 18 0001 0a000100
         65a9f87c1b01ad2f21906cfeab4557aa476bd417c82880a825a5cc17871cef16
         0024 0002 275cb9cb60b66088127b26d1724708510db4bf03b1cef7fc6afbfde2305236b5"
    ));
    let authorized = [prefix("10.0.1.0/24")];
    assert_eq!(
        reply().encode_as_proxy(&request(), &itr_otk(), &authorized, false),
        wire
    );

    let forwarded = from_ecm(&in_ecm(request().for_etr(
        &itr_otk(),
        NONCE,
        &site_key(),
        &authorized,
        false,
    )));
    let ms_otk = forwarded.unwrap_otk(NONCE, &site_key()).unwrap();
    assert_eq!(reply().encode_as_etr(&forwarded, &ms_otk).unwrap(), wire);

    assert_eq!(verify(&wire), Some(Ok(authorized.to_vec())));
    assert!(bit_flips(&wire).all(|changed| !matches!(verify(&changed), Some(Ok(_)))));
}

#[test]
fn sha1_is_served_on_request_but_not_accepted_unasked() {
    let request = from_ad(&format!("01000001 001c 00 02 {WRAPPED_OTK} 0004 0001"));
    let wire = bytes(&format!(
        "22000001 {NONCE_HEX} {RECORD_HEX} 01000000
         0024 0001 01 00 0001  00 18 0001 0a000100  7fbf3726ad4d1c60b254d7a79197634cecd00b2e
         0018 0001 d91a6940bdb8f684d036b2eb975ced7f5275b5c3"
    ));
    assert_eq!(
        reply().encode_as_proxy(&request, &itr_otk(), &[prefix("10.0.1.0/24")], false),
        wire
    );
    assert_eq!(verify(&wire), Some(Err(SecurityError::OtherAlgorithm)));
}

#[test]
fn an_etr_cannot_write_its_own_authorization() {
    let forwarded = request().for_etr(
        &itr_otk(),
        NONCE,
        &site_key(),
        &[prefix("10.0.1.0/24")],
        false,
    );
    let ms_otk = forwarded.unwrap_otk(NONCE, &site_key()).unwrap();
    let widened = forwarded.for_etr(&ms_otk, NONCE, &site_key(), &[prefix("10.0.0.0/8")], false);
    assert_eq!(
        verify(&reply().encode_as_etr(&widened, &ms_otk).unwrap()),
        Some(Err(SecurityError::EidHmac))
    );
    assert_eq!(
        reply().encode_as_etr(&request(), &ms_otk),
        Err(SecurityError::NotAuthorized)
    );
}

#[test]
fn a_plain_reply_does_not_pass_for_a_protected_one() {
    assert_eq!(
        verify(&reply().encode()),
        Some(Err(SecurityError::Unprotected))
    );
}

#[test]
fn the_etr_cant_sign_bit_reaches_the_itr() {
    for bit in [false, true] {
        let wire = reply().encode_as_proxy(&request(), &itr_otk(), &[], bit);
        let Ok(Message::Reply(read)) = Message::decode(&wire) else {
            panic!("unreadable")
        };
        assert_eq!(read.security.unwrap().etr_cant_sign(), bit);
    }
}
