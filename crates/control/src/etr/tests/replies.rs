use super::*;

fn request(asked: &str) -> MapRequest {
    MapRequest {
        nonce: Nonce(9),
        itr_rlocs: vec![PEER.into()],
        records: vec![RequestRecord {
            prefix: prefix(asked).into(),
            notify: false,
        }],
        ..MapRequest::default()
    }
}

fn forwarded(request: &MapRequest, security: Option<EcmSecurity>) -> Vec<u8> {
    let (source, destination) = (
        SocketAddr::new(PEER, 5000),
        "10.0.1.2:4342".parse().unwrap(),
    );
    Ecm {
        to_etr: false,
        security,
        source,
        destination,
        payload: request.encode(),
    }
    .encode()
}

fn replies(bench: &mut Bench) -> Vec<(SocketAddr, MapReply)> {
    bench.take(|message| match message {
        Message::Reply(reply) => Some(reply),
        _ => None,
    })
}

fn answer(database: impl Iterator<Item = EidPrefix>, asked: &str) -> Vec<EidPrefix> {
    let mut bench = Bench::registered(EtrSettings {
        database: database.map(DatabaseEntry::new).collect(),
        ..site()
    });
    bench.receive(SERVER, &forwarded(&request(asked), None));
    let (to, reply) = replies(&mut bench).remove(0);
    assert_eq!((to, reply.nonce), (SocketAddr::new(PEER, 5000), Nonce(9)));
    assert!(reply.records.iter().all(|record| record.authoritative));
    reply
        .records
        .iter()
        .filter_map(|record| record.prefix.eid_prefix())
        .collect()
}

/// The example of RFC 9301 §5.5.
#[test]
fn a_reply_has_the_best_match_and_its_more_specifics() {
    let database = [
        "2001:db8::/32",
        "2001:db8:1::/48",
        "2001:db8:1:1::/64",
        "2001:db8:1:2::/64",
    ]
    .map(prefix);
    assert_eq!(
        answer(database.into_iter(), "2001:db8:1:1::1/128"),
        database[2..3]
    );
    assert_eq!(
        answer(database.into_iter(), "2001:db8:1:5::5/128"),
        database[1..]
    );
}

#[test]
fn too_many_more_specifics_narrow_the_answer() {
    let hosts = (0..100).map(|n| prefix(&format!("10.0.1.{n}/32")));
    assert_eq!(
        answer(hosts.chain([prefix("10.0.1.0/24")]), "10.0.1.200/32"),
        [prefix("10.0.1.128/25")]
    );
}

#[test]
fn a_request_for_anothers_eid_gets_no_reply() {
    let mut bench = Bench::registered(site());
    for asked in ["10.0.2.2/32", "10.0.9.5/32", "[7]10.0.1.2/32"] {
        bench.receive(PEER, &request(asked).encode());
    }
    assert!(bench.sent.is_empty());
    assert_eq!(bench.router.counters().rejected(Reject::NotInSite), 3);
}

#[test]
fn replies_to_one_address_are_rate_limited() {
    let mut bench = Bench::registered(EtrSettings {
        reply_rate: 5,
        ..site()
    });
    (0..20).for_each(|_| bench.receive(PEER, &request("10.0.1.2/32").encode()));
    assert_eq!(replies(&mut bench).len(), 5);
}

#[test]
fn a_lisp_sec_reply_verifies_at_the_itr_and_needs_the_site_key() {
    let mut bench = Bench::registered(site());
    let (otk, request, authorized) = (
        Otk::new([3; 16]),
        request("10.0.1.2/32"),
        [prefix("10.0.1.0/24")],
    );
    let from_itr = EcmSecurity::request(&otk, request.nonce, &key(4));
    let under = |site_key| {
        forwarded(
            &request,
            Some(from_itr.for_etr(&otk, request.nonce, &site_key, &authorized, false)),
        )
    };
    bench.receive(SERVER, &under(Key::new(0, Algorithm::HmacSha256, b"wrong")));
    assert!(bench.sent.is_empty());

    bench.receive(SERVER, &under(key(0)));
    let bytes = bench.sent[0].bytes.clone();
    assert_eq!(
        replies(&mut bench)[0].1.verify(&bytes, &otk).unwrap(),
        authorized
    );
}

#[test]
fn a_probe_is_answered_whatever_it_names_and_marks_the_probed_locator() {
    let mut bench = Bench::registered(site());
    bench.set_rlocs(&[RLOC, underlay(10)]);
    for asked in ["10.0.1.0/24", "10.0.2.0/24"] {
        bench.receive(
            PEER,
            &MapRequest {
                probe: true,
                ..request(asked)
            }
            .encode(),
        );
    }
    let replies = replies(&mut bench);
    let probed: Vec<_> = replies[0].1.records[0]
        .locators
        .iter()
        .map(|locator| locator.probed)
        .collect();
    assert_eq!(probed, [true, false]);
    assert!(replies[1].1.probe && replies[1].1.records.is_empty());
}
