use super::*;

fn host() -> Eid {
    eid("10.0.9.5")
}

fn host_prefix() -> EidPrefix {
    EidPrefix::host(host())
}

/// The host is here and registered, under the nonce that is returned.
fn with_host() -> (Bench, Nonce) {
    let mut bench = Bench::registered(site());
    bench.see(host(), Evidence::Packet);
    let nonce = bench.confirm_all()[0].nonce;
    bench.wait(1000);
    bench.actions.clear();
    (bench, nonce)
}

#[test]
fn a_host_is_routed_and_registered_at_once() {
    let mut bench = Bench::registered(site());
    assert!(matches!(bench.presence(host()), Presence::Roaming));
    bench.see(host(), Evidence::Packet);
    bench.see(host(), Evidence::Packet);
    bench.see(eid("10.0.8.5"), Evidence::Packet);
    assert_eq!(bench.actions, [HostAction::Arrived(host())]);
    assert_eq!(listed(&bench.registers()), [(host_prefix(), true)]);
    assert!(matches!(bench.presence(host()), Presence::Here));
}

#[test]
fn a_moved_host_is_withdrawn_at_once_and_never_listed_again() {
    let (mut bench, nonce) = with_host();
    bench.notice(nonce, host_prefix());
    assert_eq!(
        bench
            .take(|message| matches!(message, Message::NotifyAck(..)).then_some(()))
            .len(),
        1
    );
    assert_eq!(listed(&bench.confirm_all()), [(host_prefix(), false)]);
    assert_eq!(
        bench.actions,
        [HostAction::Left {
            host: host(),
            moved: true
        }]
    );
    assert!(matches!(bench.presence(host()), Presence::Away(Some(_))));
    assert_eq!(
        bench
            .router
            .away(Cursor::default(), bench.now)
            .unwrap()
            .rows[0]
            .locators,
        [PEER]
    );

    bench.wait(1_000_000);
    assert!(
        !listed(&bench.registers())
            .iter()
            .any(|&(prefix, _)| prefix == host_prefix())
    );
    assert!(matches!(bench.presence(host()), Presence::Roaming));
}

#[test]
fn a_move_is_in_the_stream_of_changes() {
    let (mut bench, nonce) = with_host();
    bench.changes.clear();
    bench.notice(nonce, host_prefix());
    let [
        Change::HostRoute { here: false, .. },
        Change::Local { prefix, presence },
    ] = &bench.changes[..]
    else {
        panic!("{:?}", bench.changes);
    };
    assert!(*prefix == host_prefix() && matches!(presence, Some(Presence::Away(Some(_)))));
}

#[test]
fn a_notice_from_before_the_hosts_return_changes_nothing() {
    let (mut bench, nonce) = with_host();
    bench.notice(nonce, host_prefix());
    bench.see(host(), Evidence::Packet);
    bench.notice(nonce, host_prefix());
    assert!(matches!(bench.presence(host()), Presence::Here));
}

#[test]
fn a_return_repeats_a_withdrawal_that_was_not_confirmed() {
    let (mut bench, nonce) = with_host();
    bench.notice(nonce, host_prefix());
    bench.registers();
    bench.see(host(), Evidence::Packet);
    assert_eq!(
        listed(&bench.registers()),
        [(host_prefix(), false), (host_prefix(), true)]
    );
}

#[test]
fn a_host_that_was_back_before_the_notice_is_probed_at_once() {
    let (mut bench, nonce) = with_host();
    bench.see(host(), Evidence::Announcement);
    bench.notice(nonce, host_prefix());
    bench.wait(0);
    assert_eq!(bench.actions.last(), Some(&HostAction::Probe(host())));
    bench.confirm_all();
    bench.see(host(), Evidence::Answer);
    assert_eq!(listed(&bench.registers()), [(host_prefix(), true)]);
}

#[test]
fn an_announcement_draws_a_notice_that_was_lost() {
    let (mut bench, _) = with_host();
    bench.see(host(), Evidence::Announcement);
    let recheck = bench.registers();
    assert_eq!(listed(&recheck), [(host_prefix(), true)]);
    // However far away the Map-Server is.
    bench.wait(600);
    bench.notice(recheck[0].nonce, host_prefix());
    bench.wait(0);
    assert_eq!(bench.actions.last(), Some(&HostAction::Probe(host())));
}

/// Another site takes the host, which is heard here `after` that many milliseconds.
fn lose_and_reclaim(bench: &mut Bench, nonce: Nonce, after: u64, stayed: bool) -> Nonce {
    bench.notice(nonce, host_prefix());
    bench.wait(after);
    let (host, evidence) = (host(), Evidence::Packet);
    bench.see_all(vec![Sighting {
        host,
        evidence,
        stayed,
    }]);
    bench.confirm_all().last().unwrap().nonce
}

fn host_row(bench: &Bench) -> DynamicEidRow {
    let page = bench.router.dynamic_eids(Cursor::default(), bench.now);
    page.unwrap().rows.remove(0)
}

/// The host has a twin at `PEER`, and this site has given way.
fn with_duplicate() -> Bench {
    let (mut bench, nonce) = with_host();
    bench.notice(nonce, host_prefix());
    bench.wait(1999);
    assert!(!bench.actions.contains(&HostAction::Probe(host())));
    bench.wait(1);
    bench.see(host(), Evidence::Answer);
    assert_eq!(host_row(&bench).also_at, [PEER]);
    let nonce = bench.confirm_all().last().unwrap().nonce;
    bench.wait(600);
    bench.notice(nonce, host_prefix());
    bench.wait(0);
    assert_eq!(bench.actions.last(), Some(&HostAction::Probe(host())));
    bench.see(host(), Evidence::Answer);
    assert_eq!(host_row(&bench).state, "duplicate");
    let refresh = bench.registers();
    assert_eq!(listed(&refresh), [(host_prefix(), true)]);
    bench.notice(refresh[0].nonce, host_prefix());
    bench.notify(refresh[0].nonce, refresh[0].records.clone(), &key(0));
    bench
}

#[test]
fn a_site_that_gave_way_keeps_its_host_and_does_not_claim_it_again() {
    let mut bench = with_duplicate();
    for _ in 0..50 {
        bench.wait(1000);
        bench.see(host(), Evidence::Packet);
    }
    assert!(bench.registers().is_empty());
    assert!(matches!(bench.presence(host()), Presence::Here));
}

#[test]
fn a_conflict_ends_when_either_host_goes() {
    let mut bench = with_duplicate();
    bench.wait(1300);
    assert!(matches!(bench.presence(host()), Presence::Away(Some(_))));
    assert_eq!(listed(&bench.registers()), [(host_prefix(), false)]);

    let mut bench = with_duplicate();
    bench.see(host(), Evidence::Announcement);
    bench.confirm_all();
    bench.see(host(), Evidence::Answer);
    let row = host_row(&bench);
    assert_eq!((row.state.as_str(), row.also_at.len()), ("present", 0));
}

#[test]
fn a_host_that_moves_often_is_followed_every_time() {
    let (mut bench, mut nonce) = with_host();
    for round in 0..100 {
        // Now and then it is back before its absence was noticed.
        nonce = lose_and_reclaim(&mut bench, nonce, 150, round % 4 != 0);
        assert!(host_row(&bench).also_at.is_empty());
    }
    bench.notice(nonce, host_prefix());
    assert!(matches!(bench.presence(host()), Presence::Away(_)));
}

#[test]
fn hosts_that_are_heard_together_share_map_registers() {
    let mut bench = Bench::registered(site());
    let sighting = |number| Sighting {
        host: eid(&format!("10.0.9.{number}")),
        evidence: Evidence::Announcement,
        stayed: false,
    };
    bench.see_all((10..30).map(sighting).collect());
    let registers = bench.registers();
    assert_eq!((registers.len(), listed(&registers).len()), (1, 20));
}

#[test]
fn an_address_that_turns_out_to_be_a_routers_is_withdrawn() {
    let (mut bench, _) = with_host();
    bench.see(host(), Evidence::Router);
    assert_eq!(listed(&bench.registers()), [(host_prefix(), false)]);
}

#[test]
fn a_silent_host_is_probed_and_ages_out_only_if_it_does_not_answer() {
    let (mut bench, _) = with_host();
    bench.wait(29_000);
    assert_eq!(
        std::mem::take(&mut bench.actions),
        [HostAction::Probe(host())]
    );
    bench.see(host(), Evidence::Answer);
    bench.wait(32_999);
    assert_eq!(
        std::mem::take(&mut bench.actions),
        [HostAction::Probe(host()); 3]
    );
    bench.confirm_all();
    bench.wait(1);
    assert_eq!(
        bench.actions,
        [HostAction::Left {
            host: host(),
            moved: false
        }]
    );
    assert_eq!(listed(&bench.registers()), [(host_prefix(), false)]);
}

#[test]
fn a_static_host_is_registered_unheard_and_never_ages_out() {
    let mut settings = site();
    settings.dynamic_eids[0].static_hosts.push(host());
    let mut bench = Bench::new(settings);
    assert!(listed(&bench.confirm_all()).contains(&(host_prefix(), true)));
    bench.see(host(), Evidence::Packet);
    bench.wait(3_600_000);
    assert_eq!(bench.actions, [HostAction::Arrived(host())]);
}

#[test]
fn after_a_restart_a_host_is_probed_before_it_is_claimed() {
    let mut bench = Bench::start(only(site()), with_host().0.store);
    bench.wait(0);
    assert_eq!(bench.actions, [HostAction::Probe(host())]);
    assert_eq!(listed(&bench.registers()).len(), 1);
    bench.see(host(), Evidence::Answer);
    assert_eq!(listed(&bench.registers()), [(host_prefix(), true)]);
}

#[test]
fn a_packet_for_an_unknown_host_starts_a_search() {
    let mut bench = Bench::registered(site());
    for destination in [host(), eid("10.0.8.5")] {
        bench.observe(Observation::Miss {
            source: eid("10.0.1.2"),
            destination,
        });
    }
    assert_eq!(bench.actions, [HostAction::Probe(host())]);
}

#[test]
fn a_full_range_refuses_new_hosts_until_one_leaves() {
    let mut settings = site();
    settings.dynamic_eids[0].limit = 1;
    let (mut bench, other) = (Bench::registered(settings), eid("10.0.9.6"));
    bench.see(host(), Evidence::Packet);
    bench.see(other, Evidence::Packet);
    assert_eq!(bench.router.counters().rejected(Reject::DynamicEidsFull), 1);
    bench.wait(40_000);
    bench.see(other, Evidence::Packet);
    assert_eq!(bench.actions.last(), Some(&HostAction::Arrived(other)));
}

#[test]
fn removing_a_range_withdraws_its_hosts() {
    let (mut bench, _) = with_host();
    bench.reconfigure(EtrSettings {
        dynamic_eids: Vec::new(),
        ..site()
    });
    assert_eq!(
        bench.actions,
        [HostAction::Left {
            host: host(),
            moved: false
        }]
    );
    assert_eq!(listed(&bench.registers()), [(host_prefix(), false)]);
    assert!(bench.router.snapshot().local.lookup(host()).is_none());
}

#[test]
fn a_prefix_follows_its_interface_and_is_sent_on_to_its_new_site() {
    let mut settings = site();
    settings.database[0].interface = Some("lan".into());
    let moving = settings.database[0].prefix;
    let mut bench = Bench::new(settings);
    assert!(bench.sent.is_empty());
    assert_eq!(bench.row(0).state, "inactive");

    bench.handle(Input::Host(HostEvent::Attached(vec![moving])));
    let nonce = bench.confirm_all()[0].nonce;
    bench.notice(nonce, moving);
    assert_eq!(bench.row(0).state, "superseded");
    assert!(
        matches!(bench.presence(moving.first()), Presence::Here),
        "it is still attached"
    );

    bench.handle(Input::Host(HostEvent::Attached(Vec::new())));
    assert_eq!(listed(&bench.registers()), [(moving, false)]);
    assert!(matches!(
        bench.presence(moving.first()),
        Presence::Away(Some(_))
    ));
}
