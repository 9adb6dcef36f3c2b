//! Seeded random messages: they read back, and damage to them never panics.

use std::net::{IpAddr, SocketAddr};

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use waypost_wire::*;

fn address() -> impl Strategy<Value = Address> {
    prop_oneof![
        Just(Address::None),
        any::<IpAddr>().prop_map(Address::Ip),
        any::<(u32, IpAddr)>().prop_map(|(id, address)| Address::Instance(Eid {
            instance: InstanceId(id),
            address
        })),
        any::<[u8; 6]>().prop_map(|mac| Address::Other(6, mac.into())),
    ]
}

prop_compose! {
    fn prefix()(address in address(), length: u8) -> Prefix {
        Prefix { address, length }
    }
}

prop_compose! {
    fn locator()(address in address(), numbers: [u8; 4], flags: [bool; 3]) -> Locator {
        let [priority, weight, multicast_priority, multicast_weight] = numbers;
        let [local, probed, reachable] = flags;
        Locator { address, priority, weight, multicast_priority, multicast_weight, local, probed, reachable }
    }
}

prop_compose! {
    fn record()(
        prefix in prefix(),
        ttl_minutes: u32,
        action in select(ACTIONS),
        authoritative: bool,
        map_version in 0..4096u16,
        locators in vec(locator(), 0..4),
    ) -> Record {
        Record { prefix, ttl_minutes, action, authoritative, map_version, locators }
    }
}

const ACTIONS: &[Action] = &[
    Action::NoAction,
    Action::NativelyForward,
    Action::SendMapRequest,
    Action::Drop,
    Action::PolicyDenied,
    Action::AuthFailure,
    Action::Unassigned(7),
];

fn identity() -> impl Strategy<Value = Option<Identity>> {
    option::of(any::<([u8; 16], u64)>().prop_map(|(xtr, site)| Identity {
        xtr_id: XtrId(xtr),
        site_id: SiteId(site),
    }))
}

prop_compose! {
    fn request()(
        flags: [bool; 7],
        nonce: u64,
        source_eid in address(),
        itr_rlocs in vec(address(), 1..=MAX_ITR_RLOCS),
        records in vec((prefix(), any::<bool>()), 0..4),
        mapping in option::of(record()),
        identity in identity(),
    ) -> MapRequest {
        let [authoritative, probe, smr, pitr, smr_invoked, local_xtr, dont_reply] = flags;
        let records = records.into_iter().map(|(prefix, notify)| RequestRecord { prefix, notify }).collect();
        MapRequest {
            authoritative, probe, smr, pitr, smr_invoked, local_xtr, dont_reply,
            nonce: Nonce(nonce), source_eid, itr_rlocs, records, mapping, identity,
        }
    }
}

prop_compose! {
    fn register()(flags: [bool; 5], nonce: u64, records in vec(record(), 0..4), identity in identity()) -> MapRegister {
        let [proxy_reply, lisp_sec, use_ttl, merge, want_notify] = flags;
        MapRegister { proxy_reply, lisp_sec, use_ttl, merge, want_notify, nonce: Nonce(nonce), records, identity }
    }
}

prop_compose! {
    fn key()(id: u8, algorithm in select(&Algorithm::ALL[..]), secret in vec(any::<u8>(), 0..100)) -> Key {
        Key::new(id, algorithm, &secret)
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(9437),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn requests_read_back_and_no_part_of_one_does(request in request(), cut: Index) {
        let wire = request.encode();
        prop_assert_eq!(Message::decode(&wire), Ok(Message::Request(request)));
        prop_assert!(Message::decode(&wire[..cut.index(wire.len())]).is_err());
    }

    #[test]
    fn replies_read_back_at_their_stated_length(records in vec(record(), 0..6), nonce: u64) {
        let length: usize = records.iter().map(Record::encoded_len).sum();
        let reply = MapReply { nonce: Nonce(nonce), records, ..MapReply::default() };
        prop_assert_eq!(reply.encode().len(), MapReply::OVERHEAD + length);
        prop_assert_eq!(Message::decode(&reply.encode()), Ok(Message::Reply(reply)));
    }

    #[test]
    fn registers_read_back_and_verify(register in register(), key in key()) {
        let wire = register.encode(&key, MacLength::Full);
        let Ok(Message::Register(read, auth)) = Message::decode(&wire) else { panic!("unreadable") };
        prop_assert_eq!(read, register);
        prop_assert!(auth.verify(&wire, &key));
    }

    #[test]
    fn an_ecm_keeps_its_destination_and_reply_port(source: (IpAddr, u16), destination: (IpAddr, u16), request in request()) {
        let (source, destination) = (SocketAddr::from(source), SocketAddr::from(destination));
        let ecm = Ecm { to_etr: false, security: None, source, destination, payload: request.encode() };
        let Ok(Message::Ecm(read)) = Message::decode(&ecm.encode()) else { panic!("unreadable") };
        prop_assert_eq!(read.source == source, source.is_ipv4() == destination.is_ipv4());
        prop_assert_eq!((read.source.port(), read.destination, read.payload), (source.port(), destination, ecm.payload));
    }

    #[test]
    fn a_damaged_register_never_verifies(register in register(), key in key(), damage in vec(any::<(Index, u8)>(), 1..4)) {
        let wire = register.encode(&key, MacLength::Truncated);
        let mut damaged = wire.clone();
        for (place, byte) in damage {
            *place.get_mut(&mut damaged) = byte;
        }
        prop_assert_eq!(crate::is_signed_by(&damaged, &key), damaged == wire);
    }
}
