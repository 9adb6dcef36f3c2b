//! The wire crate, tested through its public interface.

#[macro_use(test)]
extern crate waypost_test_runner;

mod captures;
mod lisp_sec;
mod macs;
mod nat;
mod opendaylight;
mod properties;
mod rlocs;
mod tshark;
mod values;
mod vectors;

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use waypost_test_runner::{main, skip};
use waypost_wire::{
    Algorithm, EidPrefix, Identity, Key, Locator, Message, Nonce, Record, SiteId, XtrId,
};

const NONCE: Nonce = Nonce(0x0102_0304_0506_0708);
const NONCE_HEX: &str = "0102030405060708";
const RECORD_HEX: &str = "000005a0 01 18 0000 0000 0001 0a000100  01 64 ff 00 0001 0001 c0000201";
const IDENTITY_HEX: &str = "000102030405060708090a0b0c0d0e0f 0000000000000009";

fn record() -> Record {
    Record::positive(
        prefix("10.0.1.0/24"),
        vec![Locator::new(ip("192.0.2.1"), 1, 100)],
        1440,
    )
}

fn identity() -> Identity {
    Identity {
        xtr_id: XtrId(std::array::from_fn(|index| index as u8)),
        site_id: SiteId(9),
    }
}

fn key(algorithm: Algorithm) -> Key {
    Key::new(0, algorithm, b"secret")
}

fn prefix(text: &str) -> EidPrefix {
    text.parse().unwrap()
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn bytes(spaced_hex: &str) -> Vec<u8> {
    hex::decode(spaced_hex.split_whitespace().collect::<String>()).unwrap()
}

/// Whether `datagram` is an authenticated message that `key` signed.
fn is_signed_by(datagram: &[u8], key: &Key) -> bool {
    match Message::decode(datagram) {
        Ok(Message::Register(_, auth) | Message::Notify(_, auth) | Message::NotifyAck(_, auth)) => {
            auth.verify(datagram, key)
        }
        _ => false,
    }
}

/// Every copy of `datagram` that differs from it in one bit.
fn bit_flips(datagram: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    (0..datagram.len() * 8).map(|bit| {
        let mut changed = datagram.to_vec();
        changed[bit / 8] ^= 1 << (bit % 8);
        changed
    })
}

/// Other implementations' packets, which are kept beside the repository and not in it.
fn capture(name: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../../../shared/captures")
        .join(name);
    if !path.exists() {
        skip(&format!("there is no {}", path.display()));
    }
    path
}
