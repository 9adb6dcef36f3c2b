//! Any datagram: reading never panics, and what was read survives being written again.

#![no_main]

use waypost_fuzz::{reencode, site_key};
use waypost_wire::{Address, ControlPacket, MapRequest, Message, NatInfo, NatMessage, Rloc};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| {
    let _ = MapRequest::decode_without_site_id(datagram);
    read_as_nat_traversal(datagram);
    let Ok(message) = Message::decode(datagram) else {
        return;
    };
    if let Message::Register(register, _) = &message {
        let locators = register.records.iter().flat_map(|record| &record.locators);
        locators.for_each(|locator| show_locator(&locator.address));
    }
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

fn read_as_nat_traversal(datagram: &[u8]) {
    let _ = NatInfo::decode_after_message(datagram);
    if let Ok(packet) = ControlPacket::decode_data(datagram) {
        assert_eq!(
            ControlPacket::decode_data(&packet.encode_as_data()),
            Ok(packet)
        );
    }
    match NatMessage::decode(datagram) {
        Ok(Some(NatMessage::Info(info, _))) => {
            let again = NatMessage::decode(&info.encode(None));
            assert!(matches!(again, Ok(Some(NatMessage::Info(same, _))) if same == info));
        }
        Ok(Some(NatMessage::Ecm(ecm, _))) => {
            let again = NatMessage::decode(&ecm.encode(Some(&site_key())));
            assert!(matches!(again, Ok(Some(NatMessage::Ecm(same, Some(auth))))
                if same == ecm && auth.verify(&same, &site_key())));
        }
        _ => {}
    }
}

fn show_locator(address: &Address) {
    let rloc = Rloc::from(address);
    assert!(rloc.next_hops(&Vec::from_iter(rloc.etr())).len() <= 2);
    assert!(!rloc.to_string().chars().any(char::is_control));
}
