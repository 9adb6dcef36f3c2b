use super::*;

fn corresponding(settings: EtrSettings, destination: &str) -> Bench {
    let mut bench = Bench::registered(settings);
    bench.observe(Observation::Correspondent {
        source: eid("10.0.2.2"),
        destination: eid(destination),
        from: PEER,
    });
    bench
}

#[test]
fn a_new_rloc_is_solicited_once_the_map_server_has_it() {
    let mut bench = corresponding(site(), "10.0.1.2");
    bench.set_rlocs(&[underlay(10)]);
    assert!(bench.requests().is_empty());
    bench.confirm_all();
    let (to, smr) = bench.requests().remove(0);
    assert!(smr.smr && to.ip() == PEER);
    assert_eq!(smr.source_eid.eid(), Some(eid("10.0.1.2")));
    assert_eq!(smr.itr_rlocs, [underlay(10).into()]);
    bench.wait(11);
    assert_eq!(bench.requests()[0].1, smr, "the early repeat");
    bench.wait(30_000);
    assert_eq!(bench.requests().len(), 1, "one repeat");
}

#[test]
fn a_second_change_within_the_interval_is_put_off_and_not_lost() {
    let mut bench = corresponding(site(), "10.0.1.2");
    for rloc in [10, 11] {
        bench.set_rlocs(&[underlay(rloc)]);
        bench.confirm_all();
    }
    bench.wait(2999);
    assert_eq!(bench.requests().len(), 1);
    bench.wait(1);
    assert_eq!(bench.requests()[0].1.itr_rlocs, [underlay(11).into()]);
}

#[test]
fn nobody_is_solicited_after_a_long_silence_or_when_it_is_off() {
    for (send_smr, silence) in [(true, 90_000), (false, 0)] {
        let mut bench = corresponding(EtrSettings { send_smr, ..site() }, "10.0.1.2");
        bench.wait(silence);
        bench.set_rlocs(&[underlay(10)]);
        bench.confirm_all();
        assert!(bench.requests().is_empty());
    }
}

#[test]
fn data_for_an_away_host_is_solicited_within_the_rate_limit() {
    let (mut bench, host) = (corresponding(site(), "10.0.9.5"), eid("10.0.9.5"));
    bench.see(host, Evidence::Packet);
    let nonce = bench.confirm_all()[0].nonce;
    bench.notice(nonce, EidPrefix::host(host));
    assert_eq!(
        bench.requests().len(),
        1,
        "known senders are told with the notice"
    );
    bench.confirm_all();
    bench.wait(11);
    assert_eq!(bench.requests().len(), 1, "the early repeat");
    for _ in 0..50 {
        bench.wait(100);
        bench.observe(Observation::Away {
            source: eid("10.0.2.2"),
            destination: host,
            from: PEER,
        });
    }
    let smrs = bench.requests();
    assert_eq!(smrs.len(), 1);
    assert_eq!(smrs[0].1.source_eid.eid(), Some(host));
}

#[test]
fn only_an_older_destination_map_version_is_solicited() {
    let mut etr = site();
    etr.database[0].map_version = 5;
    let reachability = ReachabilitySettings {
        map_versions: true,
        ..Default::default()
    };
    let mut bench = Bench::start(
        Settings {
            reachability,
            ..only(etr)
        },
        BTreeMap::new(),
    );
    assert_eq!(bench.confirm_all()[0].records[0].map_version, 5);
    for (destination_version, smrs) in [(5, 0), (6, 0), (4095, 1)] {
        let (source, destination) = (eid("10.0.2.2"), eid("10.0.1.2"));
        bench.observe(Observation::MapVersions {
            source,
            destination,
            source_version: 0,
            destination_version,
            from: PEER,
        });
        assert_eq!(bench.requests().len(), smrs);
    }
}
