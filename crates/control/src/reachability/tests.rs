use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use waypost_map_cache::{Change, Families, LocatorSet, Observation};
use waypost_wire::{Action, Locator, MapReply};

use super::is_newer;
use crate::etr::tests::{Bench, PEER, RLOC, eid, prefix, site, underlay};
use crate::{
    EtrSettings, Input, ItrSettings, ReachabilitySettings, Reject, Settings, StaticMapping,
};

const BACKUP: IpAddr = underlay(3);

fn quick() -> ReachabilitySettings {
    ReachabilitySettings {
        interval: Duration::from_millis(100),
        ..Default::default()
    }
}

fn settings(static_mappings: Vec<StaticMapping>, reachability: ReachabilitySettings) -> Settings {
    Settings {
        itr: Some(ItrSettings {
            static_mappings,
            ..ItrSettings::default()
        }),
        reachability,
        ..Settings::default()
    }
}

/// To these locators, in order of priority.
fn mapping(text: &str, locators: &[IpAddr]) -> StaticMapping {
    let ranked = locators.iter().zip(1..);
    StaticMapping {
        prefix: prefix(text),
        locators: ranked
            .map(|(&address, rank)| Locator::new(address, rank, 1))
            .collect(),
        action: Action::NoAction,
    }
}

/// An ITR with fifty prefixes behind the same locators, in order of priority.
struct Sender {
    bench: Bench,
    set: Arc<LocatorSet>,
}

impl Sender {
    fn new(locators: &[IpAddr], reachability: ReachabilitySettings) -> Self {
        let mappings = (0..50).map(|n| mapping(&format!("10.2.{n}.0/24"), locators));
        let bench = Bench::start(
            settings(mappings.collect(), reachability),
            Default::default(),
        );
        let snapshot = bench.router.snapshot();
        let set = snapshot
            .mappings
            .lookup(eid("10.2.0.1"))
            .unwrap()
            .locator_set()
            .unwrap()
            .clone();
        Self { bench, set }
    }

    /// Keeps one of the fifty, and adds 10.3.0.0/16 behind `locator` alone.
    fn add_lone_mapping(&mut self, locator: IpAddr) -> Arc<LocatorSet> {
        let shared: Vec<_> = self
            .set
            .locators()
            .iter()
            .map(|it| it.path.address())
            .collect();
        let mappings = vec![
            mapping("10.2.0.0/24", &shared),
            mapping("10.3.0.0/16", &[locator]),
        ];
        self.bench
            .handle(Input::Reconfigure(Box::new(settings(mappings, quick()))));
        let mappings = self.bench.router.snapshot().mappings;
        mappings
            .lookup(eid("10.3.0.1"))
            .unwrap()
            .locator_set()
            .unwrap()
            .clone()
    }

    fn chosen(&self) -> Option<IpAddr> {
        self.set
            .choose(0, Families::BOTH)
            .map(|locator| locator.path.address())
    }

    /// Sends traffic while `alive` answer probes. Returns how many probes went out.
    fn run(&mut self, milliseconds: u64, alive: &[IpAddr]) -> usize {
        let step = |_| {
            self.set
                .choose(0, Families::BOTH)
                .inspect(|locator| locator.path.mark_used());
            answer_probes(&mut self.bench, alive)
        };
        (0..milliseconds / 10).map(step).sum()
    }
}

/// Lets 10 ms pass.
fn answer_probes(bench: &mut Bench, alive: &[IpAddr]) -> usize {
    bench.wait(10);
    reply_to_probes(bench, alive)
}

fn reply_to_probes(bench: &mut Bench, alive: &[IpAddr]) -> usize {
    let probes = bench.requests();
    for (to, probe) in probes.iter().filter(|(to, _)| alive.contains(&to.ip())) {
        assert!(probe.probe);
        bench.receive(
            to.ip(),
            &MapReply {
                probe: true,
                nonce: probe.nonce,
                ..MapReply::default()
            }
            .encode(),
        );
    }
    probes.len()
}

#[test]
fn a_locator_is_probed_once_however_many_prefixes_share_it_and_only_while_in_use() {
    let mut sender = Sender::new(&[PEER, BACKUP], quick());
    sender.bench.wait(1000);
    assert!(sender.bench.sent.is_empty());
    assert!((20..=24).contains(&sender.run(1000, &[PEER, BACKUP])));
}

#[test]
fn traffic_leaves_a_dead_locator_within_the_bound_and_comes_back() {
    let mut sender = Sender::new(&[PEER, BACKUP], quick());
    sender.run(1000, &[PEER, BACKUP]);
    sender.run(250, &[BACKUP]);
    assert_eq!(sender.chosen(), Some(PEER));
    sender.run(150, &[BACKUP]);
    assert_eq!(sender.chosen(), Some(BACKUP));
    sender.run(10_000, &[BACKUP]);
    sender.run(100, &[PEER, BACKUP]);
    assert_eq!(sender.chosen(), Some(PEER));
}

#[test]
fn a_failover_is_in_the_stream_of_changes_and_a_steady_state_is_not() {
    let mut sender = Sender::new(&[PEER, BACKUP], quick());
    sender.run(1000, &[PEER, BACKUP]);
    sender.bench.changes.clear();
    sender.run(1000, &[PEER, BACKUP]);
    assert!(sender.bench.changes.is_empty());
    for alive in [&[BACKUP][..], &[PEER, BACKUP]] {
        sender.run(1000, alive);
        let changes = std::mem::take(&mut sender.bench.changes);
        assert!(matches!(&changes[..], [Change::Path(path)] if path.address() == PEER));
    }
}

#[test]
fn a_locator_that_never_answers_is_used_unless_another_does() {
    let mut sender = Sender::new(&[PEER, BACKUP], quick());
    assert!(sender.run(70_000, &[]) <= 2 * 12, "probes back off");
    assert_eq!(sender.chosen(), Some(PEER));

    let mut sender = Sender::new(&[PEER, BACKUP], quick());
    sender.run(400, &[BACKUP]);
    assert_eq!(sender.chosen(), Some(BACKUP));
}

#[test]
fn the_last_locator_is_given_longer_and_is_probed_while_down() {
    let mut sender = Sender::new(&[PEER], quick());
    sender.run(1000, &[PEER]);
    sender.run(700, &[]);
    assert_eq!(sender.chosen(), Some(PEER));
    sender.run(200_000, &[]);
    assert_eq!(sender.chosen(), None);
    sender.bench.observe(Observation::NoLocator {
        destination: eid("10.2.0.1"),
    });
    sender.run(100, &[PEER]);
    assert_eq!(sender.chosen(), Some(PEER));
}

#[test]
fn a_dead_locator_is_left_although_another_mapping_has_no_other() {
    let mut sender = Sender::new(&[PEER, BACKUP], quick());
    let lone = sender.add_lone_mapping(PEER);
    sender.run(400, &[BACKUP]);
    assert_eq!(sender.chosen(), Some(BACKUP));
    sender.run(5000, &[BACKUP]);
    assert!(
        lone.choose(0, Families::BOTH).is_some(),
        "it may just not answer probes"
    );
    sender.run(100, &[PEER, BACKUP]);
    assert_eq!(sender.chosen(), Some(PEER));

    sender.run(400, &[BACKUP]);
    assert_eq!(sender.chosen(), Some(BACKUP));
}

#[test]
fn a_new_mapping_has_its_failed_locator_probed_at_once() {
    let mut sender = Sender::new(&[PEER, BACKUP], quick());
    sender.run(1000, &[BACKUP]);
    sender.add_lone_mapping(PEER);
    assert_eq!(reply_to_probes(&mut sender.bench, &[PEER]), 1);
    assert_eq!(sender.chosen(), Some(PEER));
}

#[test]
fn a_dead_uplink_is_gone_round_without_blaming_the_locator() {
    let (mut sender, spare) = (Sender::new(&[PEER], quick()), underlay(11));
    sender.bench.set_rlocs(&[RLOC, spare]);
    let path = sender.set.locators()[0].path.clone();
    assert!(
        (10..=12).contains(&sender.run(1000, &[PEER])),
        "one probe a round"
    );

    for step in 1..=300 {
        path.mark_used();
        sender.bench.wait(10);
        sender.bench.sent.retain(|probe| probe.local == Some(spare));
        reply_to_probes(&mut sender.bench, &[PEER]);
        assert!(path.is_reachable());
        assert!(step < 40 || path.detour() == Some(spare));
    }
    sender.run(100, &[PEER]);
    assert_eq!(path.detour(), None);
}

#[test]
fn a_probe_reply_with_another_nonce_is_refused() {
    let mut sender = Sender::new(&[PEER, BACKUP], quick());
    sender.run(1000, &[BACKUP]);
    sender.bench.receive(
        PEER,
        &MapReply {
            probe: true,
            ..MapReply::default()
        }
        .encode(),
    );
    assert_eq!(sender.chosen(), Some(BACKUP));
    assert_eq!(
        sender.bench.router.counters().rejected(Reject::Unsolicited),
        1
    );
}

#[test]
fn a_peer_that_stops_echoing_is_left_and_tried_again_later() {
    let mut sender = Sender::new(
        &[PEER, BACKUP],
        ReachabilitySettings {
            probing: false,
            echo_nonce: true,
            ..quick()
        },
    );
    let path = sender.set.locators()[0].path.clone();
    let converse = |sender: &mut Sender, echoes: bool| {
        for _ in 0..50 {
            let echo = path.echo().outgoing().filter(|_| echoes);
            path.echo().incoming(echo.map(|(nonce, _)| (nonce, false)));
            sender.run(10, &[]);
        }
        sender.chosen()
    };
    assert_eq!(
        converse(&mut sender, false),
        Some(PEER),
        "it may not have the feature"
    );
    assert_eq!(converse(&mut sender, true), Some(PEER));
    sender.run(1000, &[]);
    assert_eq!(
        sender.chosen(),
        Some(PEER),
        "one-way traffic proves nothing"
    );
    assert_eq!(converse(&mut sender, false), Some(BACKUP));
    sender.run(3000, &[]);
    assert_eq!(sender.chosen(), Some(PEER));
}

#[test]
fn status_bits_count_only_when_enabled_and_from_the_site_itself() {
    for (locator_status_bits, from, chosen) in [
        (false, BACKUP, PEER),
        (true, underlay(66), PEER),
        (true, BACKUP, BACKUP),
    ] {
        let mut sender = Sender::new(
            &[PEER, BACKUP],
            ReachabilitySettings {
                locator_status_bits,
                ..quick()
            },
        );
        sender.bench.observe(Observation::LocatorStatus {
            source: eid("10.2.0.1"),
            bits: 0b10,
            from,
        });
        assert_eq!(sender.chosen(), Some(chosen));
        let reported = matches!(sender.bench.changes.last(), Some(Change::StatusBits(_)));
        assert_eq!(reported, chosen == BACKUP);
    }
}

#[test]
fn a_dead_sibling_loses_its_r_bit_and_its_status_bit() {
    let etr = Some(EtrSettings {
        site_locators: vec![Locator::new(PEER, 1, 1)],
        ..site()
    });
    let reachability = ReachabilitySettings {
        locator_status_bits: true,
        ..quick()
    };
    let mut bench = Bench::start(
        Settings {
            etr,
            reachability,
            ..Settings::default()
        },
        Default::default(),
    );
    let bits = |bench: &Bench| {
        bench
            .router
            .snapshot()
            .local
            .lookup(eid("10.0.1.2"))
            .unwrap()
            .locator_status
    };
    for (alive, up) in [(&[PEER][..], true), (&[], false), (&[PEER], true)] {
        (0..50).for_each(|_| _ = answer_probes(&mut bench, alive));
        assert_eq!(
            bench.registers().last().unwrap().records[0].locators[1].reachable,
            up
        );
        assert_eq!(bits(&bench).unwrap() & 0b11, if up { 0b11 } else { 0b01 });
    }
    bench.set_rlocs(&[underlay(10)]);
    assert_eq!(
        bits(&bench),
        None,
        "RFC 9300 §13.1: not used while the locators are renumbered"
    );
    bench.wait(300_000);
    assert!(bits(&bench).is_some());
}

/// The example of RFC 9302 §6.
#[test]
fn map_versions_are_ordered_in_a_circle() {
    assert!(is_newer(70, 69) && is_newer(69 + 2048, 69) && is_newer(1, 4095));
    assert!(!is_newer(69 + 2049, 69) && !is_newer(69, 69 + 2048) && !is_newer(69, 69));
    assert!(!is_newer(0, 4095) && !is_newer(1, 0));
}

/// Sends traffic for `seconds`. `BACKUP` answers every probe, and `PEER` those that `answers`
/// picks by their time. Returns when `PEER` was probed, in milliseconds from the start.
fn probes_of_peer(
    sender: &mut Sender,
    seconds: u64,
    mut answers: impl FnMut(u64) -> bool,
) -> Vec<u64> {
    let mut times = Vec::new();
    for now in (0..seconds * 1000).step_by(10) {
        let chosen = sender.set.choose(0, Families::BOTH);
        chosen.inspect(|locator| locator.path.mark_used());
        sender.bench.wait(10);
        for (to, probe) in sender.bench.requests() {
            times.extend((to.ip() == PEER).then_some(now));
            if to.ip() == BACKUP || answers(now) {
                let reply = MapReply {
                    probe: true,
                    nonce: probe.nonce,
                    ..MapReply::default()
                };
                sender.bench.receive(to.ip(), &reply.encode());
            }
        }
    }
    times
}

#[test]
fn by_default_probes_are_a_second_apart_and_one_answer_in_three_seconds_is_enough() {
    let mut sender = Sender::new(&[PEER, BACKUP], ReachabilitySettings::default());
    let mut allowed_at = 0;
    let times = probes_of_peer(&mut sender, 300, |now| {
        let allowed = now >= allowed_at;
        allowed_at = if allowed { now + 3000 } else { allowed_at };
        allowed
    });
    assert!(times.len() > 250);
    assert!(times.windows(2).all(|pair| pair[1] - pair[0] >= 1000));
    let path_changes = sender.bench.changes.iter();
    let path_changes = path_changes.filter(|change| matches!(change, Change::Path(_)));
    assert_eq!(path_changes.count(), 2, "each locator's first answer");
}

#[test]
fn by_default_probes_pause_after_ten_unanswered_until_the_locator_is_heard_from() {
    let mut sender = Sender::new(&[PEER, BACKUP], ReachabilitySettings::default());
    probes_of_peer(&mut sender, 5, |_| true);
    let times = probes_of_peer(&mut sender, 50, |_| false);
    assert_eq!(times.len(), 11, "{times:?}");
    assert!(times[10] - times[9] >= 30_000);
    assert_eq!(sender.chosen(), Some(BACKUP));

    sender.bench.receive(PEER, b"anything");
    probes_of_peer(&mut sender, 2, |_| true);
    assert_eq!(sender.chosen(), Some(PEER));
}

#[test]
fn while_its_probes_pause_the_last_locator_still_gets_the_packets() {
    let mut sender = Sender::new(&[PEER], ReachabilitySettings::default());
    probes_of_peer(&mut sender, 5, |_| true);
    probes_of_peer(&mut sender, 20, |_| false);
    let rows = sender.bench.router.locators(sender.bench.now);
    assert_eq!(
        (rows[1].state.as_str(), sender.chosen()),
        ("down", Some(PEER))
    );
}

#[test]
fn an_operators_own_interval_is_kept_however_long_the_silence() {
    let mut sender = Sender::new(&[PEER, BACKUP], quick());
    probes_of_peer(&mut sender, 1, |_| true);
    assert!(probes_of_peer(&mut sender, 10, |_| false).len() >= 95);
}

#[test]
fn a_probe_reply_without_the_authoritative_bit_is_discarded() {
    let mut sender = Sender::new(&[PEER], quick());
    sender.set.locators()[0].path.mark_used();
    sender.bench.wait(150);
    let reply = MapReply {
        probe: true,
        nonce: sender.bench.requests()[0].1.nonce,
        records: vec![waypost_wire::Record::default()],
        ..MapReply::default()
    };
    sender.bench.receive(PEER, &reply.encode());
    assert_eq!(
        sender.bench.router.locators(sender.bench.now)[1].state,
        "unprobed"
    );
}

#[test]
fn a_locator_that_misses_its_first_probe_gives_way_until_it_answers() {
    let mut sender = Sender::new(&[PEER, BACKUP], ReachabilitySettings::default());
    assert_eq!(sender.run(390, &[BACKUP]), 2);
    assert_eq!(sender.chosen(), Some(PEER));
    sender.run(20, &[BACKUP]);
    assert_eq!(sender.chosen(), Some(BACKUP));
    sender.run(2000, &[PEER, BACKUP]);
    assert_eq!(sender.chosen(), Some(PEER));
}
