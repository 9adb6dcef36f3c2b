//! Sites that have RLOCs in both families.

use super::*;

#[test]
fn flows_leave_an_ipv6_locator_that_has_no_path_without_waiting_for_a_round_of_probes() -> Result {
    for has_ipv6_first in [true, false] {
        let bed = testbed!();
        // No round comes while the test lasts.
        let net = TwoSites::start(
            &bed,
            Options::default().routers("[probing]\ninterval = '60s'"),
        )?;
        let add_ipv6 = |site: &Site, address: &str| -> Result {
            site.router
                .links()
                .add_address("wan", format!("{address}2/64"))?;
            site.router
                .links()
                .add_route("default", format!("{address}1"))?;
            let is_listed = |row: &serde_json::Value| row["locators"][1].is_object();
            net.map_server
                .daemon
                .wait_for_row("sites", |row| {
                    row["prefix"] == site.prefix.to_string() && is_listed(row)
                })
                .map(drop)
        };
        add_ipv6(&net.b, "2001:db8:2::")?;
        if !has_ipv6_first {
            net.a.ping(&net.b)?;
        }
        add_ipv6(&net.a, "2001:db8:1::")?;
        let interval = Duration::from_millis(10);
        let flows = Flows::start(&[&net.a.host; 20], &net.b.host, net.b.eid, interval)?;
        wait_until("every flow to use the IPv4 locator", || {
            // The first packets of a flow may have left before its router had the new address.
            Ok(flows.delivered_since(now() - 20 * interval)
                && flows.inspect(|logs| logs[0].sent.len() > 50))
        })?;
    }
    Ok(())
}
