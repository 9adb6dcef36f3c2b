//! Many hosts that arrive or move.

use super::*;

#[test]
fn every_arrival_and_move_of_a_crowd_is_timed_at_every_router() -> Result {
    require_root();
    for family in ["ipv4", "ipv6"] {
        let scenario = format!(
            "family = '{family}'\nsites = {{ routers = 2, borders = 1 }}\nlinks.delay = '2ms'
            move = [
                {{ kind = 'crowd-arrives', hosts = 50, rate = 200, repetitions = 1 }},
                {{ kind = 'crowd-moves', hosts = 60, rate = 50, duration = '1500ms', repetitions = 1 }},
            ]"
        );
        let run = Run::file(&scenario, 0)?;
        for (kind, announcements, rate) in [("crowd-arrives", 50, 200.0), ("crowd-moves", 75, 50.0)]
        {
            let series = run.series(kind, "pubsub");
            let (row, crowd) = (
                summary(series, "convergence_ms"),
                &series["moves"][0]["crowd"],
            );
            assert!(
                row["samples"] == 2 * announcements && row["ideal"] == 8.0,
                "{row}"
            );
            assert!(
                crowd["missed"] == 0 && number(&crowd["rate"]) < 1.5 * rate,
                "{crowd}"
            );
            let daemons = items(&crowd["memory"]).iter();
            assert!(
                daemons
                    .flat_map(|daemon| items(&daemon["resident_bytes"]))
                    .all(|bytes| number(bytes) > 1e6)
            );
        }
        let csv = run.read("crowd.csv")?;
        let times = csv
            .lines()
            .skip(1)
            .flat_map(|line| line.split(',').nth(7)?.parse().ok());
        assert_eq!(
            times.filter(|&time: &f64| time >= 8.0).count(),
            2 * (50 + 75)
        );
        assert!(
            run.read("report.html")?
                .contains(&run.read("2-crowd-moves-memory.svg")?)
        );
    }
    Ok(())
}

#[test]
fn a_host_that_no_router_learns_of_is_counted_as_missed() -> Result {
    require_root();
    let scenario = "faults.control-loss = '100%'
        move = [{ kind = 'crowd-arrives', hosts = 7, repetitions = 1, timeout = '200ms' }]";
    let run = Run::file(scenario, 3)?;
    let crowd = &run.series("crowd-arrives", "pubsub")["moves"][0]["crowd"];
    assert!(
        crowd["missed"] == 7 && crowd["after_last_ms"].is_null(),
        "{crowd}"
    );
    assert!(expect(1, lab("run churn --mode smr").output()?).contains("pubsub or shipped"));
    Ok(())
}
