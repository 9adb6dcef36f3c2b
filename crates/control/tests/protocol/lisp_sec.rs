//! LISP-SEC (RFC 9303), and the PubSubKey that comes from its one-time key (RFC 9437 §7.1).

use crate::world::*;

fn world(pubsub: bool) -> World {
    World::with(|server, itr| {
        server.subscribers[0].pubsub_keys.clear();
        itr.resolvers = vec![Resolver {
            lisp_sec_keys: vec![key("lisp-sec")],
            pubsub,
            ..Resolver::new(rloc(100))
        }];
    })
}

fn pubsub_key(world: &World) -> Key {
    let nonce = world.last(Packet::request).nonce;
    let otk = world
        .last(Packet::ecm)
        .security
        .unwrap()
        .unwrap_otk(nonce, &key("lisp-sec"));
    otk.unwrap().pubsub_key(nonce)
}

fn is_signed_with(world: &World, key: &Key) -> bool {
    let packet = world.last_packet(Packet::notify);
    matches!(packet.message(), Some(Message::Notify(_, auth)) if auth.verify(&packet.bytes, key))
}

#[test]
fn each_request_derives_a_new_pubsub_key() {
    let mut world = world(true);
    assert_eq!(world.send(HOST), to(1));
    let first = pubsub_key(&world);
    assert!(is_signed_with(&world, &first));
    world.keep_sending(HOST, 61);
    world.start(SERVER);
    world.move_etr(ETR, 11);
    assert_eq!(world.route(ITR, HOST), to(11));
    assert!(is_signed_with(&world, &pubsub_key(&world)) && !is_signed_with(&world, &first));
}

#[test]
fn a_reused_one_time_key_is_refused_with_act_5_even_after_a_restart() {
    let mut world = world(true);
    world.send(HOST);
    let captured = world.last_packet(Packet::request);
    world.command(Command::Unsubscribe(prefix(SITE)));
    world.start(SERVER);
    world.run(MOMENT);
    world.sent.clear();
    world.inject(captured);
    assert_eq!(refusal(&world.sent), Action::AuthFailure);
    assert_eq!(world.rejected(SERVER, Reject::OtkReused), 1);
    assert!(world.scopes().is_empty());
}

#[test]
fn a_request_under_the_wrong_key_is_discarded() {
    let mut world = world(true);
    world.reconfigure(ITR, |settings| {
        itr(settings).resolvers[0].lisp_sec_keys = vec![key("typo")]
    });
    assert_eq!(world.send(HOST), Route::Miss);
    assert_eq!(world.rejected(SERVER, Reject::AuthFailure), 1);
}

#[test]
fn a_map_reply_in_place_of_a_subscription_is_protected_and_leaves_no_state() {
    let mut world = world(true);
    world.reconfigure(SERVER, |settings| server(settings).max_subscriptions = 0);
    assert_eq!(world.send(HOST), to(1));
    assert!(world.last(Packet::reply).security.is_some());
    assert!(world.scopes().is_empty());
}

#[test]
fn an_unprotected_or_altered_reply_is_refused() {
    let mut world = world(false);
    world.lose(|packet| packet.reply().is_some());
    world.send(HOST);
    let genuine = world.last_packet(Packet::reply);
    let mut altered = genuine.clone();
    let locator = altered
        .bytes
        .windows(4)
        .position(|bytes| bytes == [192, 0, 2, 1])
        .unwrap();
    altered.bytes[locator + 3] = 66;
    world.inject(Packet::new(
        rloc(100),
        rloc(2),
        altered.reply().unwrap().encode(),
    ));
    world.inject(altered);
    assert_eq!(
        (
            world.route(ITR, HOST),
            world.rejected(ITR, Reject::AuthFailure)
        ),
        (Route::Miss, 2)
    );
    world.inject(genuine);
    assert_eq!(world.route(ITR, HOST), to(1));
}

#[test]
fn an_etr_signs_its_own_reply_and_cannot_claim_more_than_it_registered() {
    let mut world = world(false);
    world.reconfigure(ETR, |settings| {
        etr(settings).map_servers[0].proxy_reply = false
    });
    world.run(2.0);
    assert_eq!(world.send(HOST), to(1));
    assert_eq!(world.last_packet(Packet::reply).from.ip(), rloc(1));

    world.command(Command::Clear(None));
    world.lose(|packet| packet.reply().is_some());
    world.send("10.0.1.8");
    let passed_on = world
        .sent
        .iter()
        .rfind(|packet| packet.ecm().is_some())
        .unwrap()
        .clone();
    let (security, nonce) = (
        passed_on.ecm().unwrap().security.unwrap(),
        passed_on.request().unwrap().nonce,
    );
    let otk = security.unwrap_otk(nonce, &key("site")).unwrap();
    let greedy = MapReply {
        nonce,
        records: vec![record("10.0.0.0/8", 1)],
        ..MapReply::default()
    };
    world.inject(Packet::new(
        rloc(1),
        rloc(2),
        greedy.encode_as_etr(&security, &otk).unwrap(),
    ));
    assert_eq!(
        (world.route(ITR, HOST), world.route(ITR, "10.0.3.1")),
        (to(1), Route::Miss)
    );
    assert_eq!(world.rejected(ITR, Reject::Overclaim), 1);
}

#[test]
fn a_drop_because_no_etr_can_sign_is_shown_with_that_reason() {
    let mut world = world(true);
    world.reconfigure(ETR, |settings| {
        let registrar = &mut etr(settings).map_servers[0];
        (registrar.proxy_reply, registrar.lisp_sec) = (false, false);
    });
    world.run(MOMENT);
    assert_eq!(world.send(HOST), Route::Negative(Action::Drop));
    let mappings = world.router(ITR).snapshot().mappings;
    let (prefix, mapping) = mappings.longest_match(HOST.parse().unwrap()).unwrap();
    let row = MappingRow::new(prefix, mapping, world.now);
    assert_eq!(row.origin, "map-reply");
    assert!(row.reason.unwrap().contains("LISP-SEC"));
}
