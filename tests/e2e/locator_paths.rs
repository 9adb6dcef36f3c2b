//! Mappings whose locators are LCAFs, and Explicit Locator Paths through RTRs (RFC 8060).

use waypost_wire::{Hop, Locator, MacLength, Rloc};

use crate::support::visitor::*;
use crate::support::*;

#[test]
fn packets_follow_an_explicit_locator_path_through_two_rtrs() -> Result {
    let bed = testbed!();
    let sites = TwoSites::start(&bed, Options::default())?;
    let TwoSites { a, b, core, .. } = &sites;
    let rtrs = [
        Proxy::rtr(&bed, core, Family::V4, 10)?,
        Proxy::rtr(&bed, core, Family::V4, 11)?,
    ];
    let hop = |number| Hop {
        address: Family::V4.rloc(number).addr().into(),
        lookup: false,
        probe: true,
        strict: true,
    };
    let locator = |rloc: Rloc| Locator {
        address: (&rloc).into(),
        ..Locator::new(b.rloc, 1, 100)
    };
    let visitor = Visitor::join(&bed, core, 50)?;
    let mut register = visitor.register(1, &["10.0.2.2/32"]);
    register.records[0].locators = vec![
        locator(Rloc::Name("\x1b[2Jxtr".into())),
        locator(Rloc::Elp(vec![hop(10), hop(11), hop(2)])),
    ];
    let signed = register.encode(&default_key(SITE_SECRET), MacLength::Full);
    visitor.send(sites.map_server.address, &signed)?;
    visitor.receive()?;

    a.ping(b)?;
    for rtr in &rtrs {
        wait_for_count(&rtr.daemon, "traffic/reencapsulated-packets", 1)?;
    }
    transfer(&a.host, &b.host, b.eid, 1 << 20)?;
    let first_hop =
        |row: &serde_json::Value| row["address"] == "192.0.2.10" && row["state"] == "up";
    a.daemon.wait_for_row("locators", first_hop)?;

    let shown = [
        "ELP(192.0.2.10 > 192.0.2.11 > 192.0.2.2)",
        r#"name "\u{1b}[2Jxtr""#,
    ];
    for (node, command) in [
        (&a.router, &["show", "map-cache"][..]),
        (&a.router, &["lig", "10.0.2.2"]),
        (&sites.map_server.node, &["show", "sites"]),
    ] {
        assert_says(&node.output(beside(node, command))?, true, &shown);
    }
    Ok(())
}
