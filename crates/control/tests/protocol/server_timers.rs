//! How soon a Map-Server's Map-Notifies arrive after a loss, a restart or a burst, and how many
//! messages that costs.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use crate::world::*;

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn host(number: u32) -> String {
    Ipv4Addr::from_bits(0x0a00_4000 + number).to_string()
}

/// A Map-Register from an ETR that is only an address.
fn register(from: IpAddr, xtr: u32, nonce: u64, records: Vec<Record>) -> Packet {
    let identity = Identity {
        xtr_id: XtrId((u128::from(xtr) + 1000).to_be_bytes()),
        site_id: SiteId(xtr.into()),
    };
    let register = MapRegister {
        nonce: Nonce(nonce),
        records,
        proxy_reply: true,
        identity: Some(identity),
        ..MapRegister::default()
    };
    Packet::new(
        from,
        rloc(100),
        register.encode(&key("site"), MacLength::Full),
    )
}

fn notifies_to(world: &World, address: IpAddr) -> usize {
    let sent = world.sent.iter().filter(|packet| packet.to.ip() == address);
    sent.filter_map(Packet::notify).count()
}

/// The ITR is subscribed to 10.0.0.0/16, over links with this one-way delay.
fn border(delay: Duration) -> World {
    let mut world = World::new();
    world.fate = Box::new(move |_| vec![delay]);
    world.command(Command::Subscribe(prefix("10.0.0.0/16")));
    world.run(2.0);
    world.sent.clear();
    world
}

#[test]
fn a_lost_publication_is_sent_again_within_a_few_round_trips() {
    for rfc_timers in [false, true] {
        let mut world = World::subscribed();
        world.reconfigure(SERVER, |settings| settings.rfc_timers = rfc_timers);
        let healed = world.now + millis(20);
        world.lose(move |packet| is_notify_to_itr(packet) && packet.at < healed);
        world.move_etr(ETR, 11);
        assert_eq!(world.route(ITR, HOST), to(if rfc_timers { 1 } else { 11 }));
        world.run(3.0);
        assert_eq!(world.route(ITR, HOST), to(11));
    }
}

#[test]
fn a_lost_confirmation_is_sent_again_within_a_few_round_trips() {
    let mut world = World::new();
    let mut first = true;
    world.lose(move |packet| is_notify_to_itr(packet) && std::mem::take(&mut first));
    assert_eq!(world.send(HOST), to(1));
    assert_eq!(world.counted(SERVER, Counter::Retransmissions), 1);
}

#[test]
fn a_lost_move_notice_is_sent_again_within_a_few_round_trips() {
    let mut world = World::new();
    world.set_database(ETR, &["10.0.1.7", "10.0.1.8"]);
    // The ack of the first move notice gives the round trip.
    world.add_etr(3, &["10.0.1.7"]);
    let healed = world.now + millis(20);
    world.lose(move |packet| packet.to.ip() == rloc(1) && packet.at < healed);
    world.add_etr(4, &["10.0.1.8"]);
    let events = world.nodes[ETR].events.iter();
    assert_eq!(
        events
            .filter(|e| matches!(e, Event::MovedAway { .. }))
            .count(),
        2
    );
}

#[test]
fn a_dead_subscriber_costs_six_more_map_notifies_and_is_given_up_no_sooner() {
    let [with_rfc_timers, by_default] = [true, false].map(|rfc_timers| {
        let mut world = World::subscribed();
        world.reconfigure(SERVER, |settings| settings.rfc_timers = rfc_timers);
        world.kill(ITR);
        world.sent.clear();
        let mut seconds = 0;
        while !world.scopes().is_empty() {
            world.move_etr(ETR, 11 + seconds % 2);
            world.run(1.0);
            seconds += 1;
        }
        (notifies_to(&world, rloc(2)), seconds)
    });
    assert_eq!(by_default, (with_rfc_timers.0 + 6, with_rfc_timers.1));
}

#[test]
fn a_subscriber_that_becomes_slow_soon_gets_no_needless_retransmissions() {
    let mut world = World::subscribed();
    world.fate = Box::new(|_| vec![millis(150)]);
    let mut extra = Vec::new();
    for number in 11..21 {
        let before = world.counted(SERVER, Counter::Retransmissions);
        world.move_etr(ETR, number);
        world.run(2.0);
        extra.push(world.counted(SERVER, Counter::Retransmissions) - before);
    }
    assert_eq!(extra, [4, 4, 3, 2, 2, 1, 0, 0, 0, 0]);
    assert_eq!(world.rejected(SERVER, Reject::Unsolicited), 0);
}

#[test]
fn hosts_that_leave_a_dead_etr_cause_no_storm_of_move_notices() {
    let mut world = World::new();
    let old = world.add_hosts(3, 2001);
    world.add_etr(4, &[&host(2000)]);
    world.kill(old);
    for (nonce, first) in (1..).zip((0..2000).step_by(40)) {
        let records = (first..first + 40).map(|n| record(&host(n), 5)).collect();
        world.deliver_after(DELAY, register(rloc(5), 5, nonce, records));
    }
    world.run(2.5);
    let extra = world.counted(SERVER, Counter::Retransmissions);
    assert!((200..=400).contains(&extra), "{extra}");
}

#[test]
fn a_new_site_is_reached_at_once_after_the_only_map_server_was_killed() {
    for pubsub in [true, false] {
        let mut world = World::with(|_, itr| itr.resolvers[0].pubsub = pubsub);
        // The first restart notice is lost too, so the miss comes before the Map-Register.
        let healed = world.now + millis(100);
        world.lose(move |packet| packet.to.ip() == rloc(1) && packet.at < healed);
        world.start(SERVER);
        world.send(HOST);
        world.run(1.2);
        assert_eq!(world.route(ITR, HOST), to(1));
        world.run(10.0);
        assert_eq!(world.counted(SERVER, Counter::RestartNoticesSent), 2);
    }
}

#[test]
fn a_server_that_comes_back_to_10_000_routers_asks_each_five_times_at_most() {
    let mut network = Network::new(0);
    network.add(rloc(100), server_settings());
    for number in 0..10_000 {
        let from = Ipv4Addr::from_bits(0xc612_0000 + number).into();
        network.deliver_after(
            DELAY,
            register(from, number, 1, vec![record(&host(number), 1)]),
        );
    }
    network.run(1.0);
    network.start(SERVER);
    network.run(60.0);
    assert_eq!(network.sent.len(), 50_000);
    let times: Vec<_> = network.sent.iter().map(|packet| packet.at).collect();
    assert!(
        times
            .windows(3100)
            .all(|w| w[3099].since(w[0]) >= millis(100))
    );
    // Those that never answered are forgotten.
    network.start(SERVER);
    network.run(60.0);
    assert_eq!(network.sent.len(), 50_000);
}

#[test]
fn a_keepalive_is_answered_whatever_the_policy() {
    let mut world = World::with(|server, _| server.answer_anyone = false);
    let stranger = [198, 51, 100, 1].into();
    let mut request = subscription(Identity::default(), stranger, Nonce(1), &["0.0.0.7"]);
    request.records[0].notify = false;
    assert_eq!(refusal(&world.ask(stranger, &request)), Action::Drop);
    assert_eq!(world.rejected(SERVER, Reject::PolicyDenied), 0);
}

/// Registers 5,000 hosts, `each` to a Map-Register, evenly over `period`. Returns how long after the
/// last Map-Register the border has them all.
fn crowd(delay: Duration, each: u32, period: Duration) -> Duration {
    let mut world = border(delay);
    let cached = world.router(ITR).sizes().map_cache;
    for (nonce, first) in (1..).zip((0..5000).step_by(each as usize)) {
        let records = (first..first + each).map(|n| record(&host(n), 5)).collect();
        world.deliver_after(period * first / 5000, register(rloc(5), 5, nonce, records));
    }
    world.run(period.as_secs_f64());
    let last = world.now;
    while world.router(ITR).sizes().map_cache < cached + 5000 {
        world.run(0.001);
        assert!(world.now.since(last) < secs(5));
    }
    assert_eq!(world.rejected(SERVER, Reject::Unsolicited), 0);
    world.now.since(last)
}

#[test]
fn a_border_has_5000_new_hosts_promptly() {
    let waits = [
        crowd(millis(5), 1, secs(1)),
        crowd(millis(50), 1, secs(1)),
        crowd(millis(5), 40, millis(1)),
    ];

    assert!(
        waits[0] <= millis(10) && waits[1] <= millis(60) && waits[2] <= millis(100),
        "{waits:?}"
    );
}

#[test]
fn a_thousand_moves_a_second_are_each_published_at_once() {
    let mut world = border(millis(5));
    let start = world.now;
    for number in 0..2000 {
        let records = vec![record(&host(number % 500), 5 + (number / 500) as u8)];
        let nonce = u64::from(number) + 1;
        world.deliver_after(millis(number.into()), register(rloc(5), 5, nonce, records));
    }
    world.run(3.0);
    let notifies = world.log(Packet::notify);
    assert_eq!(notifies.len(), 2000);
    for (number, (packet, notify)) in (0..).zip(notifies) {
        assert_eq!(packet.at.since(start), millis(number.into()));
        assert_eq!(notify.records[0].prefix, prefix(&host(number % 500)).into());
    }
}
