//! Bursts of loss, Map-Servers that die or restart, and routers as shipped.

use super::*;

#[test]
fn routers_as_shipped_publish_and_solicit_and_keep_their_default_timers() -> Result {
    require_root();
    let run = Run::built_in("rloc-change --mode shipped --moves 1 --logs")?;
    run.assert_plausible();
    let series = run.series("rloc", "shipped");
    let sent = &series["moves"][0]["messages"]["sent"];
    assert!(
        number(&sent["smr"]) > 0.0 && number(&sent["map-notify-ack"]) >= 4.0,
        "{sent}"
    );
    assert!(summary(series, "idle_stale_ms")["max"].is_number());
    let file = run.read("1-rloc-shipped/router1.toml")?;
    assert!(
        ["smr", "request-interval", "enabled"]
            .iter()
            .all(|key| !file.contains(key)),
        "{file}"
    );
    Ok(())
}

#[test]
fn a_burst_loses_the_messages_of_its_types_and_no_others() -> Result {
    require_root();
    for (lost, delayed, spared) in [
        ("map-register", "registered_ms", "detected_ms"),
        ("map-notify", "converged_ms", "registered_ms"),
    ] {
        let scenario = format!(
            "modes = 'pubsub'\ntimers.retransmit-interval = '200ms'
            burst = [{{ messages = '{lost}', length = '900ms' }}]
            move = [{{ kind = 'rloc', repetitions = 1, timeout = '30s' }}]"
        );
        let run = Run::file(&scenario, 0)?;
        let made = &run.series("rloc", "pubsub")["moves"][0];
        let at = |step: &str| number(&made["senders"][0][step]);
        assert!(at(delayed) > 890.0 && at(spared) < 890.0, "{made}");
        assert!(number(&made["messages"]["lost"]) > 0.0);
    }
    Ok(())
}

#[test]
fn the_second_map_server_carries_a_move_when_the_first_has_died() -> Result {
    require_root();
    let run = Run::built_in("dead-server --routers 1 --moves 2 --logs")?;
    run.assert_plausible();
    for made in items(&run.series("rloc", "shipped")["moves"]) {
        assert!(number(&made["messages"]["lost"]) > 0.0, "{made}");
    }
    let heard = |server| {
        Result::<_>::Ok(
            run.read(&format!("1-rloc-shipped/{server}.log"))?
                .contains("198.18.3.1"),
        )
    };
    assert!(!heard("map-server")? && heard("map-server2")?);
    Ok(())
}

#[test]
fn a_first_contact_waits_for_one_round_trip_to_the_map_server() -> Result {
    require_root();
    let scenario = "links.delay = '5ms'\ntraffic.interval = '10ms'
        move = [{ kind = 'first-contact', repetitions = 2 }]";
    let run = Run::file(scenario, 0)?;
    run.assert_plausible();
    for mode in ["pubsub", "smr"] {
        let series = run.series("first-contact", mode);
        assert_eq!(summary(series, "convergence_ms")["ideal"], 20.0);
        assert_eq!(summary(series, "lost")["max"], 0.0);
    }
    Ok(())
}

#[test]
fn a_first_contact_follows_a_restart_or_a_crash_of_the_only_map_server() -> Result {
    require_root();
    for name in ["server-restart", "server-crash"] {
        let run = Run::built_in(&format!("{name} --moves 1 --logs"))?;
        run.assert_plausible();
        // The log is that of the last start, which has to be later than the routers'.
        let started = |node| -> Result<String> {
            let log = run.read(&format!("1-first-contact-shipped/{node}.log"))?;
            Ok(log.split(' ').next().unwrap_or_default().to_owned())
        };
        assert!(started("map-server")? > started("router1")?);
    }
    Ok(())
}

#[test]
fn under_the_rfcs_timers_a_lost_map_register_costs_a_second() -> Result {
    require_root();
    let scenario = "modes = 'shipped'\ntimers.rfc-timers = true
        burst = [{ messages = 'map-register', length = '400ms' }]
        move = [{ kind = 'rloc', repetitions = 1 }]";
    let run = Run::file(scenario, 0)?;
    let made = &run.series("rloc", "shipped")["moves"][0];
    assert!(
        number(&made["senders"][0]["registered_ms"]) > 850.0,
        "{made}"
    );
    Ok(())
}
