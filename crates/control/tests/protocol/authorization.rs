//! Only the subscriber entry whose key authenticated a message authorizes it.

use crate::world::*;

const OTHER_SITE: &str = "10.0.3.0/24";

/// The ITR is subscribed to `SITE` under the second entry. An insider holds the key of the first.
struct Insider {
    world: World,
    victim: Identity,
    address: std::net::IpAddr,
    lisp_sec: bool,
    requests: u8,
}

impl Insider {
    /// Entries with LISP-SEC keys share their RLOCs. Pre-shared keys are told apart by address.
    fn new(lisp_sec: bool, change: impl FnOnce(&mut [Subscriber])) -> Self {
        let address = rloc(50);
        let mut world = World::with(|server, itr| {
            let entry = |name: &str, own: std::net::IpAddr| match lisp_sec {
                true => Subscriber {
                    rlocs: vec!["192.0.2.0/24".parse().unwrap()],
                    lisp_sec_keys: vec![key(name)],
                    ..Subscriber::default()
                },
                false => Subscriber {
                    rlocs: vec![own.into()],
                    pubsub_keys: vec![key(name)],
                    ..Subscriber::default()
                },
            };
            server.subscribers = vec![entry("insider", address), entry("victim", rloc(2))];
            itr.resolvers[0].lisp_sec_keys = server.subscribers[1].lisp_sec_keys.clone();
            itr.resolvers[0].pubsub_keys = server.subscribers[1].pubsub_keys.clone();
            change(&mut server.subscribers);
        });
        assert_eq!(world.send(HOST), to(1));
        Self {
            victim: world.nodes[ITR].identity,
            world,
            address,
            lisp_sec,
            requests: 0,
        }
    }

    /// Sends a request under the insider's key, acks what it can, and returns the answers.
    fn ask(&mut self, mut request: MapRequest) -> Vec<Packet> {
        self.requests += 1;
        request.nonce = self.world.last(Packet::request).nonce.plus(1 << 60);
        request.nonce = request.nonce.plus(u64::from(self.requests) << 32);
        let mut packet = encapsulated(self.address, rloc(100), request.encode());
        let mut ack_key = key("insider");
        if self.lisp_sec {
            let (otk, mut ecm) = (Otk::new([self.requests; 16]), packet.ecm().unwrap());
            ecm.security = Some(EcmSecurity::request(&otk, request.nonce, &ack_key));
            (packet.bytes, ack_key) = (ecm.encode(), otk.pubsub_key(request.nonce));
        }
        let before = self.world.sent.len();
        self.world.inject(packet);
        let mut answers = self.world.sent[before..].to_vec();
        answers.retain(|packet| packet.to.ip() == self.address);
        for notify in answers.iter().filter_map(Packet::notify) {
            let ack = notify.encode_ack(&ack_key, MacLength::Full);
            self.world.inject(Packet::new(self.address, rloc(100), ack));
        }
        answers
    }

    /// Subscribes, unsubscribes, carves out and clears, all with the victim's IDs.
    fn is_refused_as_the_victim(&mut self) {
        let request = |text| subscription(self.victim, self.address, Nonce(0), &[text]);
        let ending = |text| MapRequest {
            itr_rlocs: vec![Address::None],
            ..request(text)
        };
        for request in [
            request(SITE),
            ending(SITE),
            ending(HOST),
            ending("0.0.0.0/0"),
        ] {
            assert_eq!(refusal(&self.ask(request)), Action::PolicyDenied);
        }
        let [row] = &self.world.subscribers(SERVER)[..] else {
            panic!("not one subscription")
        };
        assert_eq!((&row.rlocs[..], row.carved_out.len()), (&[rloc(2)][..], 0));
    }
}

fn name_both(entries: &mut [Subscriber]) {
    (entries[0].xtr_id, entries[0].prefixes) = (Some(XtrId([9; 16])), vec![prefix(OTHER_SITE)]);
    (entries[1].xtr_id, entries[1].prefixes) = (Some(XtrId([ITR as u8; 16])), vec![prefix(SITE)]);
}

#[test]
fn one_subscribers_key_does_not_authorize_anothers_xtr_id() {
    let entries: [fn(&mut [Subscriber]); 2] = [name_both, |_| {}];
    for lisp_sec in [true, false] {
        for entries in entries {
            let mut insider = Insider::new(lisp_sec, entries);
            insider.is_refused_as_the_victim();
            insider.world.start(SERVER);
            insider.is_refused_as_the_victim();
            insider.world.move_etr(ETR, 11);
            assert_eq!(insider.world.route(ITR, HOST), to(11));
        }
    }
}

#[test]
fn one_subscribers_key_does_not_read_anothers_prefixes() {
    let mut insider = Insider::new(true, name_both);
    let plain = |text, identity| MapRequest {
        identity,
        records: vec![RequestRecord {
            prefix: prefix(text).into(),
            notify: false,
        }],
        itr_rlocs: vec![rloc(50).into()],
        ..MapRequest::default()
    };
    // Leaving the key out gains nothing either.
    for lisp_sec in [true, false] {
        insider.lisp_sec = lisp_sec;
        for identity in [Some(insider.victim), None] {
            let answers = insider.ask(plain(HOST, identity));
            assert_eq!(refusal(&answers), Action::PolicyDenied);
        }
    }
    insider.lisp_sec = true;
    let answers = insider.ask(plain(OTHER_SITE, None));
    assert_eq!(refusal(&answers), Action::NativelyForward);
}

#[test]
fn a_request_without_lisp_sec_does_not_replace_a_subscription_made_with_it() {
    let mut insider = Insider::new(true, |entries| {
        name_both(entries);
        entries[1].pubsub_keys = vec![key("insider")];
    });
    insider.lisp_sec = false;
    insider.is_refused_as_the_victim();
}

#[test]
fn an_ack_under_another_subscribers_key_acknowledges_nothing() {
    let Insider { mut world, .. } = Insider::new(false, |_| {});
    world.lose(is_ack);
    world.move_etr(ETR, 11);
    let ack = (world.last(Packet::notify)).encode_ack(&key("insider"), MacLength::Full);
    world.inject(Packet::new(rloc(2), rloc(100), ack));
    assert_eq!(world.rejected(SERVER, Reject::AuthFailure), 1);
    world.run(4.0);
    assert_eq!(world.subscribers(SERVER)[0].state, "unacknowledged");
}

#[test]
fn another_subscriber_cannot_end_a_configured_subscription() {
    let mut insider = Insider::new(false, |_| {});
    insider.world.command(Command::Unsubscribe(prefix(SITE)));
    let configured = ConfiguredSubscription {
        prefix: prefix(SITE),
        xtr_id: insider.victim.xtr_id,
        rlocs: vec![rloc(2)],
        initial_nonce: Nonce(1),
        pubsub_keys: vec![key("victim")],
        locked: false,
    };
    (insider.world).reconfigure(SERVER, |s| server(s).subscriptions.push(configured));
    let request = MapRequest {
        itr_rlocs: vec![Address::None],
        ..subscription(insider.victim, rloc(50), Nonce(0), &[SITE])
    };
    assert_eq!(refusal(&insider.ask(request)), Action::PolicyDenied);
    assert_eq!(insider.world.scopes(), [SITE]);
}

#[test]
fn a_subscription_ends_with_the_lisp_sec_key_that_made_it() {
    let Insider { mut world, .. } = Insider::new(true, |_| {});
    world.reconfigure(SERVER, |settings| server(settings).subscribers.truncate(1));
    assert!(world.scopes().is_empty());
}

#[test]
fn an_xtr_id_that_falls_silent_is_open_to_another_entry_after_five_minutes() {
    let mut insider = Insider::new(true, |_| {});
    insider.world.kill(ITR);
    insider.world.run(301.0);
    let request = subscription(insider.victim, rloc(50), Nonce(0), &[SITE]);
    assert!(insider.ask(request)[0].notify().is_some());
}
