//! What `lab run` measures and writes.

use super::*;

#[test]
fn mobility_compares_the_modes_and_writes_every_output() -> Result {
    require("tshark");
    require_root();
    let run = Run::built_in("mobility --moves 2 --pcap --logs")?;
    run.assert_plausible();
    for words in [
        "Host move",
        "RLOC change",
        "SMR: 2/2 converged",
        "Convergence time",
        "Packets lost",
    ] {
        assert!(run.table.contains(words), "{words}");
    }
    for kind in ["host", "rloc"] {
        let (pubsub, smr) = (run.series(kind, "pubsub"), run.series(kind, "smr"));
        assert_eq!(summary(pubsub, "convergence_ms")["ideal"], 4.0);
        assert_eq!(summary(smr, "convergence_ms")["ideal"], 10.0);
        assert!(summary(pubsub, "idle_stale_ms")["max"].is_number());
        assert!(summary(smr, "idle_stale_ms")["p50"].is_null());
        assert!(pubsub["moves"][0]["messages"]["sent"]["smr"].is_null());
        assert!(number(&smr["moves"][0]["messages"]["sent"]["smr"]) >= 2.0);
        assert!(number(&summary(smr, "lost")["max"]) > 0.0);
        assert!(number(&summary(smr, "path_delay_ms")["p50"]) > 2.0);
    }
    assert!(
        run.table
            .lines()
            .any(|line| line.starts_with("PubSub wins") && line.contains("idle ITRs"))
    );
    assert!(run.results["machine"]["kernel"].is_string());
    assert_eq!(run.results["scenario"]["links"]["delay"], "1ms");

    let csv = run.read("samples.csv")?;
    let widths: Vec<_> = csv.lines().map(|line| line.split(',').count()).collect();
    assert_eq!(
        widths,
        [widths[0]; 1 + 4 * 2 * 3],
        "a header, and 3 routers in 2 moves of 4 series"
    );
    let page = run.read("report.html")?;
    for plot in [
        "1-host-cdf",
        "1-host-timeline",
        "2-rloc-cdf",
        "2-rloc-timeline",
    ] {
        assert!(page.contains(&run.read(&format!("{plot}.svg"))?), "{plot}");
    }
    assert!(
        ["src=", "href=", "url(", "<script"]
            .iter()
            .all(|outside| !page.contains(outside))
    );
    assert!(run.read("1-host-smr/home2.log")?.contains("registered"));
    let mut tshark = Command::new("tshark");
    let decoded = expect(
        0,
        tshark
            .arg("-r")
            .arg(run.out.path().join("1-host-smr.pcap"))
            .output()?,
    );
    assert!(
        decoded.contains("Map-Request (SMR)") && decoded.contains("Map-Register for 10.0.0.2/32")
    );
    Ok(())
}

#[test]
fn a_move_that_keeps_the_old_link_loses_nothing() -> Result {
    require_root();
    let run = Run::built_in("host-move --routers 4 --moves 2")?;
    run.assert_plausible();
    for mode in ["pubsub", "smr"] {
        assert_eq!(
            summary(run.series("make-before-break", mode), "lost")["max"],
            0.0
        );
        assert!(number(&summary(run.series("host", mode), "lost")["max"]) > 0.0);
    }
    Ok(())
}

#[test]
fn the_other_built_in_scenarios_converge() -> Result {
    let listed = expect(0, lab("list").output()?);
    let names: Vec<_> = listed
        .lines()
        .filter_map(|line| line.split(' ').next())
        .collect();
    assert_eq!(names[..2], ["mobility", "host-move"]);
    assert_eq!(names.len(), 16);
    require_root();
    // The later ones are tested in faults.rs and crowds.rs.
    for name in &names[2..9] {
        Run::built_in(&format!("{name} --routers 3 --moves 2 --mode pubsub"))?.assert_plausible();
    }
    Ok(())
}

#[test]
fn an_ipv6_host_moves_over_links_with_jitter_and_loss() -> Result {
    require_root();
    let scenario = "family = 'ipv6'\nmodes = 'pubsub'\ntimers.retransmit-interval = '50ms'
        links = { delay = '2ms', jitter = '200us' }
        link = [{ node = 'router1', delay = '20ms', loss = '20%' }]
        move = [{ kind = 'host', repetitions = 2, pause = '300ms', timeout = '60s' }]";
    let run = Run::file(scenario, 0)?;
    run.assert_plausible();
    let series = run.series("host", "pubsub");
    assert!(number(&summary(series, "path_delay_ms")["p50"]) > 21.6);
    let loss = number(&series["path"]["lost"]) / number(&series["path"]["sent"]);
    assert!((0.05..0.4).contains(&loss), "{loss}");
    Ok(())
}

#[test]
fn a_move_that_did_not_converge_is_reported_and_stays_in_the_statistics() -> Result {
    require_root();
    let scenario = "description = '<script>'\nmodes = 'pubsub'\nfaults.control-loss = '100%'
        move = [{ kind = 'rloc', repetitions = 1, pause = '0s', timeout = '200ms' }]";
    let run = Run::file(scenario, 3)?;
    let page = run.read("report.html")?;
    for text in [&run.table, &page] {
        assert!(text.contains("1 of 1 moves DID NOT CONVERGE") && text.contains("never"));
    }
    assert!(page.contains("&lt;script&gt;") && !page.contains("<script>"));
    let series = run.series("rloc", "pubsub");
    for measure in ["convergence_ms", "outage_ms"] {
        let row = summary(series, measure);
        assert!(row["samples"] == 1 && row["p50"].is_null(), "{row}");
    }
    assert!(
        run.read("samples.csv")?
            .contains("\n1,rloc,pubsub,1,false,")
    );
    Ok(())
}

#[test]
fn the_result_says_where_smr_wins() -> Result {
    require_root();
    // PubSub tells every subscriber, and SMR only the one that sends.
    let scenario = "sites = { routers = 8, idle = 7 }\nlinks.delay = '1ms'
        move = [{ kind = 'rloc', repetitions = 1 }]";
    let run = Run::file(scenario, 0)?;
    let verdict = run
        .table
        .lines()
        .find(|line| line.starts_with("SMR wins on: "));
    assert!(verdict.is_some_and(|line| line.contains("control messages")));
    Ok(())
}

#[test]
fn a_move_waits_for_a_map_server_that_is_cut_off() -> Result {
    require_root();
    let scenario = "modes = 'pubsub'\nfaults.map-server-outage = '700ms'
        move = [{ kind = 'host', repetitions = 1, timeout = '30s' }]";
    let run = Run::file(scenario, 0)?;
    let made = &run.series("host", "pubsub")["moves"][0];
    assert!(
        number(&made["senders"][0]["registered_ms"]) > 690.0,
        "{made}"
    );
    Ok(())
}

#[test]
fn under_ttl_expiry_the_itr_stays_stale_while_the_old_etr_relays() -> Result {
    require_root();
    let scenario = "modes = 'ttl'
        move = [{ kind = 'host', repetitions = 1, pause = '0s', timeout = '1s' }]";
    let run = Run::file(scenario, 3)?;
    let series = run.series("host", "ttl");
    assert!(summary(series, "convergence_ms")["p50"].is_null());
    assert!(summary(series, "outage_ms")["p50"].is_number());
    assert!(series["moves"][0]["messages"]["sent"]["smr"].is_null());
    Ok(())
}

#[test]
fn a_bad_scenario_gets_its_line_before_anything_is_created() -> Result {
    let directory = tempfile::tempdir()?;
    let in_directory = |arguments| lab(arguments).current_dir(&directory).output();
    let file = directory.path().join("own.toml");
    fs::write(&file, "[[move]]\nkind = 'host'\n[links]\ndelay = 5\n")?;
    let error = expect(1, in_directory("run own.toml --out results")?);
    assert!(
        error.contains("own.toml, line 4") && error.contains("unit"),
        "{error}"
    );
    assert!(!directory.path().join("results").exists());
    assert!(expect(1, in_directory("run mobilty")?).contains("did you mean `mobility`?"));

    let shown = expect(0, in_directory("show border")?);
    fs::write(&file, &shown)?;
    assert_eq!(expect(0, in_directory("show own.toml")?), shown);
    Ok(())
}

#[test]
fn a_mobile_node_roams_between_a_public_link_and_two_nats() -> Result {
    require("nft");
    require_root();
    let run = Run::built_in("nat --moves 3")?;
    run.assert_plausible();
    let series = run.series("nat", "shipped");
    let ideals = items(&series["moves"])
        .iter()
        .map(|it| number(&it["senders"][0]["ideal"]["outage_ms"]));
    assert_eq!(ideals.collect::<Vec<_>>(), [60.0, 40.0, 40.0]);
    for one in items(&series["moves"]) {
        let sent = &one["messages"]["sent"];
        assert!(
            number(&sent["info"]) >= 4.0 && sent["malformed"].is_null(),
            "{sent}"
        );
    }
    Ok(())
}

#[test]
fn either_forwarding_path_carries_the_moves() -> Result {
    require_root();
    for encapsulation in ["lisp", "vxlan-gpe"] {
        let arguments = format!("mobility --moves 3 --mode pubsub --encapsulation {encapsulation}");
        let run = Run::built_in(&arguments)?;
        run.assert_plausible();
        // A mapping goes by the TUN path until the kernel has its route.
        let mut firsts =
            senders(run.series("host", "pubsub")).map(|sender| &sender["encapsulation"]);
        assert_eq!(
            firsts.any(|first| first == "vxlan-gpe"),
            encapsulation == "vxlan-gpe"
        );
    }
    Ok(())
}
