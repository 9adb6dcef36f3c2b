//! Any datagram: reading never panics, and what was read survives being written again.

#![no_main]

use waypost_fuzz::{reencode, site_key};
use waypost_wire::{MapRequest, Message};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    let _ = MapRequest::decode_without_site_id(datagram);
    let Ok(message) = Message::decode(datagram) else {
        return;
    };
    let written = reencode(&message, &site_key());
    let again = Message::decode(&written).expect("our own encoding reads back");
    match (message, again) {
        (Message::Register(first, _), Message::Register(second, auth)) => {
            assert!(first == second && auth.verify(&written, &site_key()))
        }
        (Message::Notify(first, _), Message::Notify(second, auth))
        | (Message::NotifyAck(first, _), Message::NotifyAck(second, auth)) => {
            assert!(first == second && auth.verify(&written, &site_key()));
        }
        (Message::Reply(mut first), Message::Reply(second)) => {
            first.security = None;
            assert_eq!(first, second);
        }
        (first, second) => assert_eq!(first, second),
    }
});
