//! How soon a change reaches the ITRs after a mishap, and what that costs in messages.
//! `--nocapture` prints the figures.

use std::net::IpAddr;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use waypost_map_cache::Observation;
use waypost_time::Moment;

use crate::world::*;

/// From router to router: two links of 5 ms.
const ONE_WAY: Duration = Duration::from_millis(10);
const HOSTS: &str = "10.9.0.0/16";

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

fn host(number: usize) -> Eid {
    format!("10.9.{}.{}", 1 + number / 250, 1 + number % 250)
        .parse()
        .unwrap()
}

fn is_register(packet: &Packet) -> bool {
    matches!(packet.message(), Some(Message::Register(..)))
}

/// Map-Servers at 192.0.2.250 and upwards, and xTRs at 192.0.2.1 and upwards. The first xTR has
/// `SITE`, and hosts can roam to any.
struct Sites {
    network: Network,
    xtrs: Vec<usize>,
}

impl Sites {
    fn new(servers: u8, xtrs: u8, change: impl Fn(&mut Settings)) -> Self {
        let servers: Vec<IpAddr> = (0..servers).map(|number| rloc(250 + number)).collect();
        let mut network = Network::new(0);
        network.fate = Box::new(|_| vec![ONE_WAY]);
        for &address in &servers {
            network.add(address, server_settings());
        }
        network.run(80.0);
        let xtrs = (1..=xtrs).map(|number| {
            let own = format!("10.0.{number}.0/24");
            let mut settings = etr_settings(servers[0], &[&own]);
            let registrars = servers
                .iter()
                .map(|&address| Registrar::new(address, vec![key("site")]));
            etr(&mut settings).map_servers = registrars.collect();
            let mut range = DynamicEidRange::new(prefix(HOSTS), "lan".into());
            range.probe_interval = secs(3600);
            etr(&mut settings).dynamic_eids = vec![range];
            settings.itr = itr_settings(servers[0]).itr;
            itr(&mut settings).resolvers = servers.iter().copied().map(resolver).collect();
            change(&mut settings);
            network.add(rloc(number), settings)
        });
        let xtrs = xtrs.collect();
        network.run(2.0);
        Self { network, xtrs }
    }

    /// The second xTR has `HOST` in its map-cache.
    fn pair(servers: u8) -> Self {
        let mut sites = Self::new(servers, 2, |_| {});
        sites.network.forward(sites.xtrs[1], HOST.parse().unwrap());
        sites.network.run(2.0);
        sites
    }

    /// Tells the ETR `site` of a packet from the xTR `sender`, as forwarding would.
    fn packet(&mut self, sender: usize, site: usize, destination: Eid, is_here: bool) {
        let (source, from) = ("10.0.2.2".parse().unwrap(), self.network.address(sender));
        self.network.forward(sender, destination);
        let observation = match is_here {
            true => Observation::Correspondent {
                source,
                destination,
                from,
            },
            false => Observation::Away {
                source,
                destination,
                from,
            },
        };
        self.network.input(site, Input::Observed(observation));
    }

    fn arrive(&mut self, site: usize, host: Eid) {
        let sighting = Sighting {
            host,
            evidence: Evidence::Announcement,
            stayed: false,
        };
        self.network
            .input(site, Input::Host(HostEvent::Seen(vec![sighting])));
    }

    fn renumber(&mut self, number: u8) {
        self.network.set_addresses(self.xtrs[0], vec![rloc(number)]);
    }

    fn lose_for(&mut self, duration: Duration, lost: fn(&Packet) -> bool) {
        let until = self.network.now + duration;
        self.network.fate = Box::new(move |packet| match packet.at < until && lost(packet) {
            true => vec![],
            false => vec![ONE_WAY],
        });
    }

    fn reaches(&self, sender: usize, destination: Eid, site: usize) -> bool {
        self.network.route(sender, &destination.address.to_string())
            == Route::To(vec![self.network.address(site)])
    }

    /// How long the second xTR takes to have the first one's RLOC for `HOST`.
    fn time_to_follow(&mut self) -> Duration {
        let start = self.network.now;
        while !self.reaches(self.xtrs[1], HOST.parse().unwrap(), self.xtrs[0]) {
            self.network
                .step(start + secs(100))
                .expect("the ITR follows");
        }
        self.network.now.since(start)
    }

    /// Moves one host between the first two sites, while all others send to it. Returns for each
    /// move how long each sender took to follow.
    fn moves(&mut self, count: usize, loss: f64) -> Vec<Vec<Duration>> {
        let (mobile, senders) = (host(0), self.xtrs[2..].to_vec());
        self.arrive(self.xtrs[0], mobile);
        self.network.run(1.0);
        senders
            .iter()
            .for_each(|&sender| self.network.forward(sender, mobile));
        self.network.run(4.0);
        let mut rng = StdRng::seed_from_u64(1);
        self.network.fate = Box::new(move |_| vec![ONE_WAY; usize::from(!rng.random_bool(loss))]);
        let one_move = |turn: usize| {
            let (old, new) = (self.xtrs[turn % 2], self.xtrs[1 - turn % 2]);
            senders
                .iter()
                .for_each(|&sender| self.packet(sender, old, mobile, true));
            let (start, mut behind, mut times) = (self.network.now, senders.clone(), Vec::new());
            self.arrive(new, mobile);
            let mut next_packets = start + ms(100);
            while !behind.is_empty() {
                assert!(
                    self.network.now.since(start) < secs(100),
                    "move {turn} never ends"
                );
                let Some(id) = self.network.step(next_packets) else {
                    behind
                        .iter()
                        .for_each(|&sender| self.packet(sender, old, mobile, false));
                    next_packets = next_packets + ms(100);
                    continue;
                };
                if behind.contains(&id) && self.reaches(id, mobile, new) {
                    behind.retain(|&sender| sender != id);
                    times.push(self.network.now.since(start));
                }
            }
            self.network.run(4.0);
            times
        };
        (0..count).map(one_move).collect()
    }

    fn sent_since(&self, start: Moment, picked: impl Fn(&Packet) -> bool) -> usize {
        self.network
            .sent
            .iter()
            .filter(|packet| packet.at >= start && picked(packet))
            .count()
    }
}

fn percentiles(times: impl IntoIterator<Item = Duration>) -> [Duration; 3] {
    let mut times = Vec::from_iter(times);
    times.sort();
    [50, 95, 99].map(|percent| times[times.len() * percent / 100])
}

#[test]
fn a_clean_move_takes_only_the_wire_and_nothing_is_sent_early() {
    let mut sites = Sites::new(1, 20, |settings| etr(settings).send_smr = false);
    assert!(
        sites
            .moves(4, 0.0)
            .concat()
            .iter()
            .all(|&time| time == 2 * ONE_WAY)
    );
    for id in 0..sites.network.nodes.len() {
        assert_eq!(sites.network.counted(id, Counter::Retransmissions), 0);
        assert_eq!(sites.network.counted(id, Counter::KeepalivesSent), 0);
    }
}

#[test]
fn lost_map_registers_cost_round_trips_or_a_second_under_the_timers_of_the_rfc() {
    let [early, rfc] = [false, true].map(|rfc_timers| {
        let mut sites = Sites::pair(1);
        sites
            .network
            .reconfigure(sites.xtrs[0], |settings| settings.rfc_timers = rfc_timers);
        sites.lose_for(ms(20), is_register);
        sites.renumber(50);
        sites.time_to_follow()
    });
    println!("lost Map-Registers: {early:?}, with the RFC's timers {rfc:?}");
    assert!(early <= ms(200));
    assert_eq!(rfc, secs(1) + 2 * ONE_WAY);
}

#[test]
fn a_sender_follows_a_change_within_200_ms_although_its_map_server_is_dead() {
    for pubsub in [true, false] {
        let mut sites = Sites::new(2, 2, |settings| {
            itr(settings)
                .resolvers
                .iter_mut()
                .for_each(|resolver| resolver.pubsub = pubsub);
        });
        sites.packet(sites.xtrs[1], sites.xtrs[0], HOST.parse().unwrap(), true);
        sites.network.run(2.0);
        sites.network.kill(0);
        sites.renumber(50);
        let time = sites.time_to_follow();
        println!("dead Map-Server, a sender, PubSub {pubsub}: {time:?}");
        assert!(time <= ms(200));
    }
}

#[test]
fn an_idle_itr_is_current_within_5_s_of_the_death_of_its_map_server() {
    let times = (0..25).map(|phase| {
        let mut sites = Sites::pair(2);
        sites.network.run(0.1 * f64::from(phase));
        sites.network.kill(0);
        sites.renumber(50);
        sites.time_to_follow()
    });
    let longest = times.max().unwrap();
    println!("dead Map-Server, an idle ITR: {longest:?} at most");
    assert!(longest <= secs(5));
}

#[test]
fn subscriptions_stay_where_they_are_when_the_itr_itself_is_cut_off() {
    let mut sites = Sites::pair(2);
    let start = sites.network.now;
    sites.lose_for(secs(6), |packet| packet.from.ip() == rloc(2));
    sites.network.run(30.0);
    let subscribes = |packet: &Packet| {
        packet
            .request()
            .is_some_and(|request| request.records[0].notify)
    };
    assert_eq!(sites.sent_since(start, subscribes), 0);
}

#[test]
fn no_prefix_is_asked_for_twice_in_a_second_while_a_map_server_dies() {
    let mut sites = Sites::pair(2);
    sites.packet(sites.xtrs[1], sites.xtrs[0], HOST.parse().unwrap(), true);
    let start = sites.network.now;
    sites.network.kill(0);
    sites.renumber(50);
    sites.network.run(60.0);
    let sent = sites
        .network
        .sent
        .iter()
        .filter(|packet| packet.at >= start && packet.from.ip() == rloc(2));
    let asked = sent
        .filter_map(|packet| Some((packet.request()?.records[0].prefix.eid_prefix()?, packet.at)));
    let mut asked: Vec<_> = asked.collect();
    asked.sort();
    println!("dead Map-Server: {} Map-Requests in a minute", asked.len());
    assert!((20..50).contains(&asked.len()));
    assert!(
        asked
            .windows(2)
            .all(|pair| pair[0].0 != pair[1].0 || pair[1].1.since(pair[0].1) >= secs(1))
    );
}

#[test]
fn a_dead_or_slow_map_server_draws_few_more_map_registers() {
    for delay in [None, Some(ms(300)), Some(secs(3))] {
        let [early, rfc] = [false, true].map(|rfc_timers| {
            let mut sites = Sites::new(1, 1, |settings| settings.rfc_timers = rfc_timers);
            sites.network.fate = Box::new(move |_| Vec::from_iter(delay));
            let start = sites.network.now;
            for number in 0..30 {
                sites.arrive(sites.xtrs[0], host(number));
                sites.network.run(2.0);
            }
            sites.sent_since(start, is_register)
        });
        println!(
            "30 hosts, one-way delay {delay:?}: {early} Map-Registers, with the RFC's timers {rfc}"
        );
        assert!(early <= rfc + 12);
    }
}

#[test]
fn a_border_has_5000_hosts_that_arrive_in_a_second_within_300_ms_of_the_last() {
    let mut sites = Sites::new(1, 2, |_| {});
    let (site, border) = (sites.xtrs[0], sites.xtrs[1]);
    sites
        .network
        .input(border, Input::Command(Command::Subscribe(prefix(HOSTS))));
    sites.network.run(2.0);
    for number in 0..5000 {
        sites.network.run(0.0002);
        sites.arrive(site, host(number));
    }
    sites.network.run(0.3);
    assert!((0..5000).all(|number| sites.reaches(border, host(number), site)));
    assert_eq!(sites.network.counted(site, Counter::Retransmissions), 0);
}

#[test]
fn a_border_follows_1000_moves_a_second_within_20_ms_of_the_wire() {
    let mut sites = Sites::new(1, 3, |_| {});
    let (old, new, border) = (sites.xtrs[0], sites.xtrs[1], sites.xtrs[2]);
    sites
        .network
        .input(border, Input::Command(Command::Subscribe(prefix(HOSTS))));
    (0..1000).for_each(|number| sites.arrive(old, host(number)));
    sites.network.run(2.0);
    let allowed = (2 * ONE_WAY + ms(20)).as_millis() as usize;
    for number in 0..1000 {
        sites.arrive(new, host(number));
        sites.network.run(0.001);
        if let Some(earlier) = (number + 1).checked_sub(allowed) {
            assert!(sites.reaches(border, host(earlier), new), "host {earlier}");
        }
    }
}

#[test]
fn lost_map_notifies_cost_round_trips() {
    let mut sites = Sites::pair(1);
    sites.lose_for(ms(20), |packet| packet.notify().is_some());
    sites.renumber(50);
    let time = sites.time_to_follow();
    println!("lost Map-Notifies: {time:?}");
    assert!(time <= ms(200));
}

#[test]
fn under_10_percent_loss_pubsub_takes_round_trips_and_is_ahead_of_smr() {
    let run = |pubsub, count| {
        let mut sites = Sites::new(1, 20, |settings| {
            itr(settings).resolvers[0].pubsub = pubsub;
        });
        let moves = sites.moves(count, 0.1);
        let last = percentiles(moves.iter().filter_map(|times| times.last().copied()))[0];
        let all = percentiles(moves.concat());
        println!(
            "10% loss, PubSub {pubsub}: p50, p95, p99 {all:?}; the last ITR's median {last:?}"
        );
        (all, last)
    };
    let ((pubsub, last), (smr, _)) = (run(true, 200), run(false, 50));
    assert!(pubsub[2] <= ms(150) && last <= ms(80));
    assert!(pubsub.iter().zip(&smr).all(|(pubsub, smr)| pubsub < smr));
}

#[test]
fn a_new_site_is_reached_within_2_s_of_the_restart_of_the_only_map_server() {
    for downtime in [0.0, 5.0, 100.0] {
        let mut sites = Sites::new(1, 50, |_| {});
        sites.network.kill(0);
        sites.network.run(downtime);
        let start = sites.network.now;
        sites.network.start(0);
        sites.network.forward(sites.xtrs[1], HOST.parse().unwrap());
        let time = sites.time_to_follow();
        sites.network.run(10.0);
        let messages = sites.sent_since(start, |_| true);
        println!("restart after {downtime} s: {time:?}, {messages} messages for 50 routers");
        assert!(time <= secs(2));
        assert!(messages <= 4 * 50);
    }
}

#[test]
fn misses_and_requests_beyond_the_room_for_them_are_counted() {
    let mut sites = Sites::new(1, 1, |_| {});
    let itr = sites.xtrs[0];
    sites.network.fate = Box::new(|_| Vec::new());
    (0..9000).for_each(|number| sites.network.forward(itr, host(number)));
    assert_eq!(
        sites.network.rejected(itr, Reject::RequestsFull),
        9000 - 8192
    );
    sites.network.run(8.5);
    assert_eq!(
        sites.network.counted(itr, Counter::RequestsForgotten),
        9 * 8192 - 65_536
    );
}
