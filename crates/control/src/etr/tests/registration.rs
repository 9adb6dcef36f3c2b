use super::*;

#[test]
fn only_an_authentic_map_notify_makes_a_prefix_registered() {
    let mut bench = Bench::new(site());
    let register = bench.registers().remove(0);
    assert!(register.want_notify && register.proxy_reply && !register.merge);
    assert_eq!(register.identity.unwrap().site_id, SiteId(7));

    bench.notify(
        register.nonce,
        register.records.clone(),
        &Key::new(0, Algorithm::HmacSha256, b"wrong"),
    );
    bench.notify(register.nonce.plus(1), register.records.clone(), &key(0));
    assert_eq!(bench.row(0).state, "pending");
    bench.notify(register.nonce, register.records, &key(0));
    assert_eq!(
        (bench.row(0).state.as_str(), bench.row(0).reason),
        ("registered", None)
    );
    assert!(bench.sent.is_empty(), "a confirmation is not acked");
}

#[test]
fn retries_back_off_to_a_minute_and_each_takes_a_new_nonce() {
    let mut bench = Bench::new(site());
    let mut nonce = bench.registers()[0].nonce;
    for seconds in [1, 2, 4, 8, 16, 32, 60, 60] {
        bench.wait(seconds * 1000 - 1);
        assert!(bench.sent.is_empty());
        bench.wait(1);
        let retry = bench.registers().remove(0);
        assert!(retry.nonce.is_after(nonce));
        nonce = retry.nonce;
    }
    assert!(
        bench
            .row(0)
            .reason
            .unwrap()
            .starts_with("no authentic Map-Notify")
    );
}

#[test]
fn a_record_left_out_of_the_map_notify_is_refused() {
    let mut settings = site();
    settings
        .database
        .push(DatabaseEntry::new(prefix("10.0.2.0/24")));
    let mut bench = Bench::new(settings);
    let register = bench.registers().remove(0);
    bench.notify(register.nonce, register.records[..1].to_vec(), &key(0));
    assert_eq!(
        [bench.row(0).state, bench.row(1).state],
        ["registered", "refused"]
    );
}

#[test]
fn many_prefixes_go_in_several_messages_within_the_mtu() {
    let database =
        (0..2000).map(|n| DatabaseEntry::new(prefix(&format!("10.1.{}.{}/32", n / 256, n % 256))));
    let mut bench = Bench::new(EtrSettings {
        database: database.collect(),
        ..site()
    });
    bench.wait(100);
    assert!(
        bench
            .sent
            .iter()
            .all(|datagram| datagram.bytes.len() <= 1232)
    );
    let registers = bench.confirm_all();
    assert_eq!(listed(&registers).len(), 2000);
    assert!(registers.len() < 60);
    bench.wait(60_100);
    assert_eq!(listed(&bench.registers()).len(), 2000, "all are refreshed");
}

#[test]
fn nonces_go_on_increasing_after_a_restart() {
    let mut first = Bench::new(site());
    let before = first.registers()[0].nonce;
    assert!(
        Bench::start(only(site()), first.store).registers()[0]
            .nonce
            .is_after(before)
    );

    let mut without_store = Bench::new(EtrSettings {
        first_nonce: Nonce(1 << 60),
        ..site()
    });
    assert_eq!(without_store.registers()[0].nonce, Nonce(1 << 60));
}

#[test]
fn a_flapping_uplink_is_damped_and_its_final_state_is_sent() {
    let mut bench = Bench::registered(site());
    bench.wait(5000);
    bench.set_rlocs(&[underlay(10)]);
    assert_eq!(
        addresses(&bench.confirm_all()[0].records[0]),
        [underlay(10)]
    );
    let mut registers = Vec::new();
    for flap in 11..=30 {
        bench.set_rlocs(&[]);
        bench.wait(25);
        bench.set_rlocs(&[underlay(flap)]);
        bench.wait(25);
        registers.extend(bench.confirm_all());
    }
    bench.wait(250);
    registers.extend(bench.confirm_all());
    assert!(registers.len() <= 8, "{} Map-Registers", registers.len());
    assert_eq!(
        addresses(&registers.last().unwrap().records[0]),
        [underlay(30)]
    );
}

#[test]
fn a_late_confirmation_of_a_former_rloc_is_neither_a_move_nor_a_confirmation() {
    let mut bench = Bench::new(site());
    let old = bench.registers().remove(0);
    bench.set_rlocs(&[underlay(10)]);
    for _ in 0..2 {
        bench.notify(old.nonce, old.records.clone(), &key(0));
        assert_eq!(bench.row(0).state, "pending");
    }
}

#[test]
fn a_retry_leaves_by_the_next_uplink() {
    let mut bench = Bench::registered(site());
    bench.set_rlocs(&[RLOC, underlay(10)]);
    bench.wait(11);
    let sources: Vec<_> = bench.sent.iter().map(|datagram| datagram.local).collect();
    assert_eq!(sources, [Some(RLOC), Some(underlay(10))]);
}

#[test]
fn the_old_key_signs_too_until_the_server_takes_the_new_one() {
    let mut bench = Bench::registered(site());
    bench.reconfigure(EtrSettings {
        map_servers: vec![Registrar::new(SERVER, vec![key(1), key(0)])],
        ..site()
    });
    for (server_key, next_keys) in [(0, vec![1, 0]), (1, vec![1])] {
        let sent = bench.take(|message| match message {
            Message::Register(register, auth) => Some((register, auth.key_id())),
            _ => None,
        });
        let (_, (register, _)) = sent
            .into_iter()
            .find(|(_, (_, id))| *id == server_key)
            .unwrap();
        bench.notify(register.nonce, register.records, &key(server_key));
        assert_eq!(bench.row(0).state, "registered");
        bench.wait(60_000);
        // RFC 9301 §5.6: the Key ID follows the nonce.
        assert_eq!(
            bench
                .sent
                .iter()
                .map(|datagram| datagram.bytes[12])
                .collect::<Vec<_>>(),
            next_keys
        );
    }
}

#[test]
fn each_map_server_is_registered_with_on_its_own() {
    let mut settings = site();
    settings
        .map_servers
        .push(Registrar::new(underlay(101), vec![key(0)]));
    let mut bench = Bench::new(settings);
    let register = bench.registers().remove(0);
    bench.notify(register.nonce, register.records, &key(0));
    bench.wait(1000);
    assert_eq!(
        bench
            .sent
            .iter()
            .map(|datagram| datagram.remote.ip())
            .collect::<Vec<_>>(),
        [underlay(101)]
    );
    assert_eq!(bench.row(0).state, "registered");
    assert_eq!(bench.row(0).map_servers[1].state, "pending");
}

#[test]
fn a_reload_sends_only_what_changed_and_a_stop_withdraws_the_rest() {
    let mut bench = Bench::registered(site());
    bench.reconfigure(site());
    assert!(bench.sent.is_empty());

    let (old, new) = (prefix("10.0.1.0/24"), prefix("10.0.2.0/24"));
    bench.reconfigure(EtrSettings {
        database: vec![DatabaseEntry::new(new)],
        ..site()
    });
    let mut sent = listed(&bench.confirm_all());
    sent.sort();
    assert_eq!(sent, [(old, false), (new, true)]);
    assert!(bench.router.snapshot().local.get(old).is_none());

    bench.handle(Input::Stop);
    assert_eq!(listed(&bench.registers()), [(new, false)]);
}

#[test]
fn a_record_lists_the_sites_locators_in_address_order() {
    let site_locators = vec![
        Locator::new(PEER, 2, 50),
        Locator::new(underlay(0), 2, 50),
        Locator::new(RLOC, 9, 9),
    ];
    let record = Bench::new(EtrSettings {
        site_locators,
        ..site()
    })
    .registers()
    .remove(0)
    .records
    .remove(0);
    assert_eq!(addresses(&record), [underlay(0), RLOC, PEER]);
    let flags: Vec<_> = record
        .locators
        .iter()
        .map(|locator| (locator.local, locator.priority))
        .collect();
    assert_eq!(flags, [(false, 2), (true, 1), (false, 2)]);
}

#[test]
fn without_an_rloc_no_map_server_is_said_to_be_awaited() {
    let mut bench = Bench::new(site());
    bench.set_rlocs(&[]);
    let row = bench.row(0);
    assert_eq!(
        row.reason.as_deref(),
        Some("this router has no usable RLOC")
    );
    assert!(row.map_servers.is_empty());
}

#[test]
fn a_change_is_retransmitted_early_and_then_at_the_times_of_the_rfc() {
    let times = |rfc_timers| {
        let mut bench = Bench::start(
            Settings {
                rfc_timers,
                ..only(site())
            },
            BTreeMap::new(),
        );
        bench.wait(20);
        bench.confirm_all();
        bench.set_rlocs(&[underlay(10)]);
        let sent = |_: &u64| {
            let sent = !bench.registers().is_empty();
            bench.wait(1);
            sent
        };
        (0..8000).filter(sent).collect::<Vec<u64>>()
    };
    assert_eq!(times(false), [0, 60, 180, 420, 900, 1000, 3000, 7000]);
    assert_eq!(times(true), [0, 1000, 3000, 7000]);
}

#[test]
fn a_restart_notice_has_everything_registered_again_and_its_replay_does_nothing() {
    let mut bench = Bench::new(site());
    let nonce = bench.confirm_all()[0].nonce;
    let notice = || {
        vec![Record::negative(
            prefix("0.0.0.0/0"),
            Action::SendMapRequest,
            1,
        )]
    };
    bench.notify(nonce, notice(), &key(1));
    assert!(bench.registers().is_empty(), "the key is wrong");
    (0..2).for_each(|_| bench.notify(nonce, notice(), &key(0)));
    assert_eq!(
        listed(&bench.confirm_all()),
        [(prefix("10.0.1.0/24"), true)]
    );
    bench.notify(nonce, notice(), &key(0));
    assert!(bench.registers().is_empty());
}
