//! NAT traversal: how soon a site is reached, and who can move its binding.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use crate::nat_box::NatBox;
use crate::world::*;

const PRIVATE: [u8; 4] = [192, 168, 1, 2];
const LAPTOP: &str = "10.0.8.1";
const STRANGER: ([u8; 4], u16) = ([203, 0, 113, 66], 666);

/// A Map-Server that offers relays at these RLOCs. Its own number among them makes it one itself.
pub fn server_offering(relays: &[u8]) -> Settings {
    let mut settings = server_settings();
    server(&mut settings).subscribers[0].rlocs.clear();
    let peer = |&number: &u8| NatPeer {
        address: rloc(number),
        keys: Vec::from_iter((number != 100).then(|| key("relay"))),
    };
    settings.nat.relays = relays.iter().map(peer).collect();
    settings
}

pub fn relay_settings() -> Settings {
    let mut settings = itr_settings(rloc(100));
    settings.nat.relay_for = vec![NatPeer {
        address: rloc(100),
        keys: vec![key("relay")],
    }];
    settings
}

pub fn laptop_settings(eid: &str) -> Settings {
    let mut settings = etr_settings(rloc(100), &[eid]);
    settings.itr = itr_settings(rloc(100)).itr;
    settings.nat.traversal = true;
    settings
}

impl Network {
    /// Puts the node behind a NAT at RLOC `public`, or with `None` at that RLOC itself.
    pub fn roam(&mut self, id: usize, public: IpAddr, private: Option<IpAddr>) {
        self.set_addresses(id, Vec::new());
        self.nodes[id].nat = private.map(|_| NatBox::new(public, 5000 * id as u16));
        self.set_addresses(id, vec![private.unwrap_or(public)]);
    }

    pub fn binding(&self, relay: usize, eid: &str) -> Option<SocketAddr> {
        let bindings = self.nodes[relay].router.as_ref()?.snapshot().nat.bindings?;
        Some(bindings.lookup(eid.parse().unwrap())?.public())
    }

    /// Whether a data packet that `sender` encapsulates for `eid` would get to the node `owner`.
    pub fn delivers(&self, sender: usize, eid: &str, owner: usize) -> bool {
        let Route::To(locators) = self.route(sender, eid) else {
            return false;
        };
        let Some(nat) = &self.nodes[owner].nat else {
            return locators == self.nodes[owner].addresses;
        };
        let relay = (0..self.nodes.len()).find(|&id| self.nodes[id].addresses == locators);
        let public = relay.and_then(|relay| self.binding(relay, eid));
        let inside =
            public.and_then(|to| nat.inbound((locators[0], CONTROL_PORT).into(), to, self.now));
        inside == Some((self.address(owner), DATA_PORT).into())
    }

    /// Does what forwarding does behind a NAT for any packet.
    pub fn mark_sending(&self, id: usize) {
        let router = self.nodes[id].router.as_ref();
        let flag = router.and_then(|router| router.snapshot().nat.sending);
        flag.iter().for_each(|flag| flag.mark());
    }
}

/// The usual world with these relays, and a laptop behind a NAT at 192.0.2.51 that the ITR reaches.
fn with_laptop(relays: &[u8]) -> (World, usize) {
    let mut world = World::new();
    world.reconfigure(SERVER, |settings| *settings = server_offering(relays));
    for &number in relays.iter().filter(|&&number| number != 100) {
        world.add(rloc(number), relay_settings());
    }
    let laptop = world.add(rloc(8), laptop_settings(LAPTOP));
    world.roam(laptop, rloc(51), Some(PRIVATE.into()));
    world.run(2.0);
    world.send(LAPTOP);
    assert!(world.delivers(ITR, LAPTOP, laptop));
    (world, laptop)
}

/// How long it is until the ITR's packets reach the laptop again.
fn outage(world: &mut World, laptop: usize, sending: bool) -> Duration {
    let start = world.now;
    assert!(!world.delivers(ITR, LAPTOP, laptop));
    while !world.delivers(ITR, LAPTOP, laptop) {
        if sending {
            world.mark_sending(laptop);
        }
        let until = world.now + Duration::from_millis(100);
        world.step(until);
        assert!(world.now.since(start) < secs(60), "it is never reached");
    }
    world.now.since(start)
}

fn relayed_register(packet: &Packet) -> Option<(RelayEcm, MapRegister)> {
    let NatMessage::Ecm(ecm, _) = NatMessage::decode(&packet.bytes).ok()?? else {
        return None;
    };
    let Message::Register(register, _) = Message::decode(&ecm.packet.payload).ok()? else {
        return None;
    };
    (ecm.hop == RelayHop::ToRelay).then_some((ecm, register))
}

/// A Map-Register for the relay at 192.0.2.100 as the draft has it, with no signed address.
fn unsigned_address_register(
    from: SocketAddr,
    identity: Identity,
    nonce: u64,
    eid: &str,
    secret: &str,
) -> Packet {
    let register = MapRegister {
        proxy_reply: true,
        want_notify: true,
        nonce: Nonce(nonce),
        records: vec![record(eid, 100)],
        identity: Some(identity),
        ..MapRegister::default()
    };
    let to = (rloc(100), CONTROL_PORT).into();
    let packet = ControlPacket {
        source: (PRIVATE, CONTROL_PORT).into(),
        destination: to,
        payload: register.encode(&key(secret), MacLength::Full),
    };
    let hop = RelayHop::ToRelay;
    let bytes = RelayEcm { hop, packet }.encode(None);
    Packet {
        from,
        ..Packet::new(from.ip(), to.ip(), bytes)
    }
}

#[test]
fn a_move_to_or_from_a_nat_takes_at_most_four_round_trips() {
    for relay in [100, 101] {
        let (mut world, laptop) = with_laptop(&[relay]);
        for (public, private) in [
            (9, None),
            (52, Some(PRIVATE)),
            (53, Some(PRIVATE)),
            (10, None),
        ] {
            world.run(2.0);
            world.roam(laptop, rloc(public), private.map(IpAddr::from));
            // One more round trip takes a packet by way of the relay.
            assert!(
                outage(&mut world, laptop, false) <= 3 * 2 * DELAY,
                "{relay} {public}"
            );
            let row = world.router(laptop).nat().remove(0);
            assert_eq!(row.relay, private.map(|_| rloc(relay)));
            assert_eq!(row.public_address, Some(rloc(public)));
        }
        assert_eq!(world.rejected(laptop, Reject::Unsolicited), 0);
    }
}

#[test]
fn a_lost_binding_is_back_within_2_seconds_when_sending_and_20_when_silent() {
    for (sending, limit) in [(true, secs(2)), (false, secs(20))] {
        let (mut world, laptop) = with_laptop(&[100]);
        // The pauses put the fault at every phase of the keepalive.
        for turn in 0..45 {
            world.send(LAPTOP);
            world.run(11.0 + 0.37 * f64::from(turn));
            let nat = world.nodes[laptop].nat.as_mut().unwrap();
            match turn % 3 {
                0 => nat.forget(),
                1 => nat.public = rloc(150 + turn),
                _ => world.start(SERVER),
            }
            assert!(outage(&mut world, laptop, sending) < limit, "turn {turn}");
        }
    }
}

#[test]
fn an_idle_site_keeps_its_binding_and_its_subscription_with_few_messages() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.input(laptop, Input::Command(Command::Subscribe(prefix(SITE))));
    let (binding, asked) = (
        world.binding(SERVER, LAPTOP),
        world.counted(laptop, Counter::InfoRequestsSent),
    );
    world.run(615.0);
    assert_eq!(world.binding(SERVER, LAPTOP), binding);
    assert_eq!(
        world.counted(laptop, Counter::InfoRequestsSent) - asked,
        2 * 41
    );
    world.move_etr(ETR, 7);
    assert_eq!(world.route(laptop, HOST), to(7));

    world.kill(laptop);
    world.run(211.0);
    assert_eq!(world.binding(SERVER, LAPTOP), None);
}

#[test]
fn another_relay_takes_over_within_3_seconds_when_sending_and_20_when_silent() {
    for (sending, limit) in [(true, secs(3)), (false, secs(20))] {
        let (mut world, laptop) = with_laptop(&[101, 102]);
        let in_use = world.router(laptop).nat()[0].relay;
        let relay = (0..laptop).find(|&id| Some(world.address(id)) == in_use);
        world.kill(relay.unwrap());
        assert!(outage(&mut world, laptop, sending) < limit);
    }
}

#[test]
fn a_public_uplink_stays_registered_when_the_relay_of_the_other_dies() {
    let (mut world, laptop) = with_laptop(&[101]);
    world.set_addresses(laptop, vec![PRIVATE.into(), rloc(9)]);
    world.run(2.0);
    assert_eq!(
        world.route(ITR, LAPTOP),
        Route::To(vec![rloc(9), rloc(101)])
    );
    world.kill(laptop - 1);
    world.run(20.0);
    assert_eq!(world.route(ITR, LAPTOP), to(9));
}

#[test]
fn a_server_that_answers_no_info_request_gets_the_rloc_itself() {
    let mut world = World::new();
    world.lose(|packet| matches!(NatMessage::decode(&packet.bytes), Ok(Some(_))));
    let laptop = world.add(rloc(8), laptop_settings(LAPTOP));
    world.run(2.0);
    assert_eq!(world.send(LAPTOP), to(8));
    assert_eq!(world.router(laptop).nat()[0].state, "unchecked");
}

#[test]
fn a_copy_of_a_map_register_from_elsewhere_moves_no_binding_even_if_it_comes_first() {
    let (mut world, laptop) = with_laptop(&[100]);
    let binding = world.binding(SERVER, LAPTOP);
    world.lose(|packet| relayed_register(packet).is_some());
    world.sent.clear();
    world.run(60.0);
    let unseen = world
        .sent
        .iter()
        .rfind(|packet| relayed_register(packet).is_some());
    let unseen = unseen.unwrap().clone();
    let (ecm, register) = relayed_register(&unseen).unwrap();
    let from = STRANGER.into();

    world.inject(Packet {
        from,
        ..unseen.clone()
    });
    assert_eq!(world.rejected(SERVER, Reject::WrongSource), 1);
    // Nor can the signed address be cut off.
    let mut cut = ecm;
    let (_, length, _) = NatInfo::decode_after_message(&cut.packet.payload).unwrap();
    cut.packet.payload.truncate(length);
    world.inject(Packet {
        from,
        bytes: cut.encode(None),
        ..unseen.clone()
    });
    assert_eq!(world.rejected(SERVER, Reject::AuthFailure), 1);
    assert_eq!(world.binding(SERVER, LAPTOP), binding);

    // The real one then has a rival with its nonce at the relay, and is still confirmed.
    let accepted = world.counted(SERVER, Counter::RegistersAccepted);
    world.inject(unseen);
    assert_eq!(
        world.counted(SERVER, Counter::RegistersAccepted),
        accepted + 1
    );
    let answer = world
        .sent
        .iter()
        .rfind(|packet| ControlPacket::is_in(&packet.bytes))
        .unwrap();
    let inside = ControlPacket::decode_data(&answer.bytes).unwrap().payload;
    assert!(
        matches!(Message::decode(&inside), Ok(Message::Notify(it, _)) if it.nonce == register.nonce)
    );
    assert!(world.delivers(ITR, LAPTOP, laptop));
}

#[test]
fn an_old_map_register_from_its_own_address_does_not_bring_that_binding_back() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.reconfigure(SERVER, |settings| {
        server(settings).sites[0].replay_check = false
    });
    let old = world
        .sent
        .iter()
        .rfind(|packet| relayed_register(packet).is_some());
    let old = old.unwrap().clone();
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    world.run(MOMENT);
    world.inject(old);
    assert_eq!(world.rejected(SERVER, Reject::Replay), 1);
    assert!(world.delivers(ITR, LAPTOP, laptop));
}

#[test]
fn without_a_signed_address_a_replay_and_a_close_race_bind_nothing() {
    let (mut world, _) = with_laptop(&[100]);
    world.reconfigure(SERVER, |settings| {
        server(settings).sites[0].replay_check = false
    });
    let (home, eid) = (SocketAddr::from((rloc(60), 4341)), "10.0.8.2");
    let register =
        |from, nonce| unsigned_address_register(from, Identity::default(), nonce, eid, "site");
    world.inject(register(home, 77));
    assert_eq!(world.binding(SERVER, eid), Some(home));

    world.inject(register(STRANGER.into(), 77));
    assert_eq!(world.rejected(SERVER, Reject::Replay), 1);
    world.deliver_after(DELAY, register(STRANGER.into(), 5));
    world.inject(register(home, 5));
    assert!(world.rejected(SERVER, Reject::WrongSource) > 0);
    assert_eq!(world.binding(SERVER, eid), Some(home));
}

#[test]
fn a_site_cannot_move_anothers_binding_by_using_its_ids() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.reconfigure(SERVER, |settings| {
        server(settings).sites.push(Site {
            name: "other".into(),
            prefixes: vec![prefix("172.16.0.0/24")],
            keys: vec![key("other")],
            replay_check: true,
            proxy_reply: false,
        });
    });
    let identity = world.nodes[laptop].identity;
    for (nonce, eid) in [(1 << 40, "172.16.0.1"), (1 << 41, LAPTOP)] {
        world.inject(unsigned_address_register(
            STRANGER.into(),
            identity,
            nonce,
            eid,
            "other",
        ));
    }
    assert_eq!(world.binding(SERVER, "172.16.0.1"), Some(STRANGER.into()));
    assert!(world.delivers(ITR, LAPTOP, laptop));
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    assert!(outage(&mut world, laptop, false) < secs(1));
}

#[test]
fn a_relay_serves_only_its_own_map_servers_under_their_key() {
    let (mut world, laptop) = with_laptop(&[101]);
    let relay = laptop - 1;
    let sent = world
        .sent
        .iter()
        .rfind(|packet| relayed_register(packet).is_some());
    let sent = sent.unwrap().clone();
    let (mut ecm, _) = relayed_register(&sent).unwrap();
    ecm.packet.destination = STRANGER.into();
    world.inject(Packet {
        bytes: ecm.encode(None),
        ..sent
    });
    assert_eq!(world.rejected(relay, Reject::PolicyDenied), 1);

    world.reconfigure(SERVER, |settings| {
        settings.nat.relays[0].keys = vec![key("guess")]
    });
    let binding = world.binding(relay, LAPTOP);
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    world.run(MOMENT);
    assert!(world.rejected(relay, Reject::AuthFailure) > 0);
    assert_eq!(world.binding(relay, LAPTOP), binding);
}

#[test]
fn bindings_have_a_limit_that_spares_those_that_exist() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.reconfigure(SERVER, |settings| settings.nat.max_bindings = 2);
    world.set_database(laptop, &[LAPTOP, "10.0.8.2", "10.0.8.3"]);
    assert_eq!(world.router(SERVER).sizes().bindings, 2);
    assert_eq!(world.rejected(SERVER, Reject::BindingsFull), 1);
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    assert!(outage(&mut world, laptop, false) < secs(1));
    world.input(laptop, Input::Stop);
    world.run(MOMENT);
    assert_eq!(world.router(SERVER).sizes().bindings, 0);
}

#[test]
fn a_move_notice_passes_the_relay_and_the_newer_site_gets_the_binding() {
    let (mut world, laptop) = with_laptop(&[100]);
    let other = world.add(rloc(9), laptop_settings("10.0.8.2"));
    world.roam(other, rloc(52), Some(PRIVATE.into()));
    world.run(2.0);
    world.set_database(other, &[LAPTOP]);
    world.run(200.0);
    assert!(world.delivers(ITR, LAPTOP, other));

    world.add_etr(10, &[LAPTOP]);
    let moved = |event: &Event| matches!(event, Event::MovedAway { locators, .. } if *locators == [rloc(10)]);
    assert!(
        [laptop, other]
            .iter()
            .all(|&id| world.nodes[id].events.iter().any(moved))
    );
}

#[test]
fn info_replies_are_no_amplifier() {
    let (mut world, _) = with_laptop(&[100, 101, 102]);
    let request = Info {
        nonce: Nonce(7),
        prefix: prefix(LAPTOP).into(),
        ..Info::default()
    };
    let (site, guess) = (key("site"), key("guess"));
    let signed = |key| Some((key, MacLength::Full));
    let to_relay = |payload| {
        let (source, destination) = (STRANGER.into(), (rloc(100), CONTROL_PORT).into());
        let packet = ControlPacket {
            source,
            destination,
            payload,
        };
        let hop = RelayHop::ToRelay;
        RelayEcm { hop, packet }.encode(None)
    };
    // Each request is sent three times. The numbers are the answers, and those that are larger.
    for (bytes, expected) in [
        (request.encode(None), (0, 0)),
        (request.encode_request(None, rloc(100), 0), (3, 0)),
        (request.encode_request(signed(&guess), rloc(100), 8), (0, 0)),
        (request.encode_request(signed(&site), rloc(100), 8), (3, 0)),
        (request.encode(signed(&site)), (1, 1)),
        (to_relay(request.encode(None)), (0, 0)),
        (to_relay(request.encode_request(None, rloc(100), 2)), (3, 0)),
    ] {
        world.sent.clear();
        (0..3).for_each(|_| world.inject(Packet::new(STRANGER.0.into(), rloc(100), bytes.clone())));
        let answers = world
            .sent
            .iter()
            .filter(|packet| packet.to.ip() == IpAddr::from(STRANGER.0));
        let larger = answers
            .clone()
            .filter(|packet| packet.bytes.len() > bytes.len());
        assert_eq!((answers.count(), larger.count()), expected);
    }
}

#[test]
fn an_old_map_register_is_not_passed_on_again() {
    let (mut world, _) = with_laptop(&[100]);
    let old = world.sent.iter().find(|it| relayed_register(it).is_some());
    let old = old.unwrap().clone();
    world.run(6.0);
    let relayed = world.counted(SERVER, Counter::RegistersRelayed);
    world.inject(old);
    assert_eq!(world.counted(SERVER, Counter::RegistersRelayed), relayed);
}

#[test]
fn a_notice_is_passed_to_only_a_few_routers_that_share_its_nonce() {
    let (mut world, _) = with_laptop(&[100]);
    for number in 1..50 {
        let identity = Identity {
            xtr_id: XtrId([100 + number; 16]),
            site_id: SiteId(0),
        };
        let eid = format!("10.0.9.{number}");
        world.inject(unsigned_address_register(
            STRANGER.into(),
            identity,
            77,
            &eid,
            "site",
        ));
    }
    let notice = MapNotify {
        nonce: Nonce(77),
        records: vec![record("10.0.9.1", 66)],
        identity: None,
    };
    world.sent.clear();
    let forged = notice.encode(&key("guess"), MacLength::Full);
    world.inject(Packet::new(rloc(100), rloc(100), forged));
    let copies = world.sent.iter().filter(|it| it.to == STRANGER.into());
    assert_eq!(copies.count(), 4);
}

/// The node of the relay that the laptop uses.
fn relay_in_use(world: &World, laptop: usize) -> usize {
    let in_use = world.router(laptop).nat()[0].relay;
    (0..laptop)
        .find(|&id| Some(world.address(id)) == in_use)
        .unwrap()
}

#[test]
fn a_map_register_that_is_taken_out_of_its_ecm_uses_up_no_nonce() {
    let (mut world, laptop) = with_laptop(&[101]);
    world.fate =
        Box::new(|packet| Vec::from_iter(relayed_register(packet).is_none().then_some(DELAY)));
    world.roam(laptop, rloc(52), Some(PRIVATE.into()));
    world.run(MOMENT);
    let unseen = world.sent.iter().rfind(|it| relayed_register(it).is_some());
    let unseen = unseen.unwrap().clone();
    let (ecm, _) = relayed_register(&unseen).unwrap();
    world.inject(Packet::new(
        STRANGER.0.into(),
        rloc(100),
        ecm.packet.payload,
    ));
    assert_eq!(world.rejected(SERVER, Reject::WrongSource), 1);
    world.inject(unseen);
    assert!(world.delivers(ITR, LAPTOP, laptop));
}

#[test]
fn a_relay_that_answers_keepalives_but_binds_nothing_is_given_up() {
    let faults: [fn(&mut Settings); 2] = [
        |settings| settings.nat.max_bindings = 0,
        |settings| settings.nat.relay_for[0].keys = vec![key("guess")],
    ];
    for fault in faults {
        let (mut world, laptop) = with_laptop(&[101, 102]);
        let relay = relay_in_use(&world, laptop);
        fault(&mut world.nodes[relay].settings);
        world.start(relay);
        assert!(outage(&mut world, laptop, false) < secs(20));
        let changes = world.counted(laptop, Counter::RelayChanges);
        world.run(900.0);
        assert_eq!(world.counted(laptop, Counter::RelayChanges), changes);
    }
}

#[test]
fn a_relay_that_loses_its_map_server_is_left_before_the_registration_ends() {
    let (mut world, laptop) = with_laptop(&[101, 102]);
    let relay = world.address(relay_in_use(&world, laptop));
    world.lose(move |packet| packet.from.ip() == relay && packet.to.ip() == rloc(100));
    for _ in 0..400 {
        world.run(1.0);
        world.send(LAPTOP);
        assert!(world.delivers(ITR, LAPTOP, laptop));
    }
}

#[test]
fn a_second_map_server_that_is_dead_does_not_count_against_the_relay() {
    let (mut world, laptop) = with_laptop(&[101, 102]);
    world.reconfigure(laptop, |settings| {
        let servers = &mut settings.etr.as_mut().unwrap().map_servers;
        servers.push(Registrar {
            address: rloc(99),
            ..servers[0].clone()
        });
    });
    let changes = world.counted(laptop, Counter::RelayChanges);
    world.run(900.0);
    assert_eq!(world.counted(laptop, Counter::RelayChanges), changes);
}

#[test]
fn another_nat_in_front_of_the_same_address_is_found_at_once() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.nodes[laptop].nat = Some(NatBox::new(rloc(52), 9000));
    world.set_addresses(laptop, vec![PRIVATE.into()]);
    assert!(outage(&mut world, laptop, false) <= 3 * 2 * DELAY);
}

#[test]
fn a_new_prefix_does_not_hide_that_the_relay_has_restarted() {
    let (mut world, laptop) = with_laptop(&[101]);
    world.start(laptop - 1);
    world.set_database(laptop, &[LAPTOP, "10.0.8.2"]);
    assert!(outage(&mut world, laptop, false) < secs(20));
}

#[test]
fn the_subscription_leaves_an_uplink_whose_nat_has_lost_its_upstream() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.set_addresses(laptop, vec![PRIVATE.into(), [192, 168, 2, 2].into()]);
    world.input(laptop, Input::Command(Command::Subscribe(prefix(SITE))));
    world.run(2.0);
    world.nodes[laptop].nat.as_mut().unwrap().cut_off = Some(PRIVATE.into());
    for _ in 0..50 {
        world.mark_sending(laptop);
        world.run(0.1);
    }
    assert!(world.binding(SERVER, LAPTOP).is_some());
    world.move_etr(ETR, 7);
    assert_eq!(world.route(laptop, HOST), to(7));
}

#[test]
fn a_flood_from_behind_the_same_nat_does_not_silence_the_relay() {
    let (mut world, laptop) = with_laptop(&[100]);
    let is_keepalive = |it: &&Packet| {
        it.from == world.binding(SERVER, LAPTOP).unwrap() && relayed_register(it).is_none()
    };
    let own = world.sent.iter().find(is_keepalive).unwrap().clone();
    let from = (rloc(51), 666).into();
    (0..2000).for_each(|_| {
        world.deliver_after(
            DELAY,
            Packet {
                from,
                ..own.clone()
            },
        )
    });
    world.deliver_after(DELAY, own.clone());
    world.sent.clear();
    world.run(MOMENT);
    assert!(world.rejected(SERVER, Reject::RateLimited) > 900);
    assert!(world.sent.iter().any(|packet| packet.to == own.from));
    assert!(world.delivers(ITR, LAPTOP, laptop));
}

#[test]
fn a_first_prefix_that_the_map_server_does_not_know_hides_no_nat() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.set_database(laptop, &["203.0.113.0/24", LAPTOP]);
    world.start(laptop);
    world.run(2.0);
    assert_eq!(world.router(laptop).nat()[0].state, "behind-nat");
    let asked = world.counted(laptop, Counter::InfoRequestsSent);
    world.run(45.0);
    assert_eq!(
        world.counted(laptop, Counter::InfoRequestsSent) - asked,
        2 * 3
    );
}

#[test]
fn on_a_slow_link_keepalives_are_soon_sent_only_once() {
    let (mut world, laptop) = with_laptop(&[100]);
    world.fate = Box::new(|_| vec![Duration::from_millis(300)]);
    world.run(30.0);
    let asked = world.counted(laptop, Counter::InfoRequestsSent);
    world.run(150.0);
    assert_eq!(
        world.counted(laptop, Counter::InfoRequestsSent) - asked,
        2 * 10
    );
}

#[test]
fn a_map_server_that_is_down_costs_no_relay_and_no_uplink() {
    for seconds in [5.0, 20.0, 70.0, 100.0, 170.0] {
        let (mut world, laptop) = with_laptop(&[101, 102]);
        world.set_addresses(laptop, vec![PRIVATE.into(), rloc(9)]);
        world.run(2.0);
        let changes = world.counted(laptop, Counter::RelayChanges);
        let route = world.route(ITR, LAPTOP);
        world.kill(SERVER);
        world.run(seconds);
        world.start(SERVER);
        world.run(100.0);
        assert_eq!(
            world.counted(laptop, Counter::RelayChanges),
            changes,
            "{seconds}"
        );
        assert_eq!(world.send(LAPTOP), route);
    }
}
