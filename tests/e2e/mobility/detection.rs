//! How an ETR finds the hosts on its link, and how it keeps them.

use super::*;

#[test]
fn a_host_is_noticed_by_its_first_arp_nd_or_data_packet() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "")?;
        let cell = &campus.a;
        let [announcer, asker, sender, silent] = [5, 6, 7, 8].map(|n| campus.host(n, cell));
        let (announcer, asker, sender, silent) = (announcer?, asker?, sender?, silent?);

        announcer.announce()?;
        // Nobody answers, so the question is all that it sends.
        let nobody = if family == Family::V4 {
            "169.254.0.1"
        } else {
            "fe80::99"
        };
        asker.node.exec(&format!(
            "ip route replace default via {nobody} dev eth0 onlink"
        ))?;
        asker.send_to(campus.far.eid)?;
        // No question first, and a destination outside the EID space.
        sender.know_gateway(&campus, cell)?;
        sender.send_to(family.rloc(77).addr())?;

        for host in [&announcer, &asker, &sender] {
            cell.wait_registered(host.prefix())?;
            assert!(reaches(&campus.far.host, &host.node, host.eid, PATIENCE)?);
        }
        let listed = cell.daemon.show("dynamic-eids")?.to_string();
        assert!(listed.contains(&sender.eid.to_string()), "{listed}");
        assert!(!listed.contains(&silent.eid.to_string()), "{listed}");
    }
    Ok(())
}

#[test]
fn a_silent_host_is_probed_and_ages_out_only_when_it_is_gone() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family), "probe-interval = '100ms'")?;
        let (cell, monitor) = (&campus.a, campus.a.daemon.monitor()?);
        let (stays, goes) = (campus.settled_host(5, cell)?, campus.settled_host(6, cell)?);
        ping(&campus.far.host, &goes.node, goes.eid)?;

        goes.node.links().set_down("eth0")?;
        // The other host has been silent for longer, so it would have been the first to go.
        let departure = monitor.wait_for(|event| event["event"] == "departed")?;
        assert_eq!(departure["prefix"], goes.prefix().to_string());
        monitor.wait_for(|event| event["event"] == "smr-sent")?;
        wait_until("the withdrawal to reach the ITR", || {
            let cache = campus.far.daemon.show("map-cache")?;
            let mut rows = cache.as_array().into_iter().flatten();
            // A negative entry may take its place.
            Ok(!rows.any(|row| {
                row["prefix"] == goes.prefix().to_string() && row["locators"][0].is_object()
            }))
        })?;
        ping(&campus.far.host, &stays.node, stays.eid)?;
    }
    Ok(())
}

#[test]
fn hosts_that_never_speak_are_listed_searched_for_or_remembered() -> Result {
    let bed = testbed!();
    let options = Options::default().a("[dynamic-eid]\nstatic-hosts = ['10.0.9.5']");
    let mut campus = Campus::with_range(&bed, options, "")?;
    let (listed, sought) = (campus.host(5, &campus.a)?, campus.host(6, &campus.a)?);
    campus.a.wait_registered(listed.prefix())?;
    ping(&campus.far.host, &listed.node, listed.eid)?;

    // Through the router, so that the host has nothing to answer but the router's probe.
    listed
        .node
        .links()
        .add_route(sought.prefix(), campus.gateway())?;
    listed.send_to(sought.eid)?;
    campus.a.wait_registered(sought.prefix())?;

    assert!(campus.a.daemon.stop()?.success());
    campus.a.daemon.restart()?;
    let found = campus
        .a
        .daemon
        .wait_for_row("dynamic-eids", |row| row["address"] == "10.0.9.6")?;
    assert_eq!(found["state"], "present");
    campus.a.wait_registered(sought.prefix())?;
    ping(&campus.far.host, &sought.node, sought.eid)
}

#[test]
fn a_home_site_searches_for_a_host_that_others_ask_for() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let a = match family {
            Family::V4 => "[[database]]\nprefix = '10.0.9.0/24'",
            Family::V6 => "[[database]]\nprefix = 'fd00:0:9::/64'",
        };
        let campus = Campus::with_range(&bed, Options { a, ..over(family) }, "")?;
        let host = campus.host(5, &campus.a)?;
        assert!(reaches(&campus.far.host, &host.node, host.eid, PATIENCE)?);
        campus.a.wait_registered(host.prefix())?;

        campus.relocate(&host, &campus.b)?;
        wait_mapped(&campus.far, host.prefix(), campus.b.rloc)?;
        ping(&campus.far.host, &host.node, host.eid)?;
    }
    Ok(())
}

#[test]
fn a_host_passes_duplicate_address_detection_on_a_link_that_was_made_anew() -> Result {
    let bed = testbed!();
    let campus = Campus::with_range(&bed, over(Family::V6), "")?;
    let (host, router) = (campus.settled_host(5, &campus.b)?, &campus.a.router);
    ping(&campus.far.host, &host.node, host.eid)?;
    router.links().delete_link("lan")?;
    host.node.links().delete_link("eth0")?;

    host.node.connect("eth0", router, "lan")?;
    router
        .links()
        .add_address("lan", Family::V6.eid(ROAMING, 1))?;
    wait_until("the ETR to listen", || {
        Ok(router
            .exec("ip -details link show lan")?
            .contains("promiscuity 1"))
    })?;
    host.node.sysctl("net.ipv6.conf.eth0.accept_dad", 1)?;
    host.node
        .sysctl("net.ipv6.neigh.eth0.retrans_time_ms", 100)?;
    host.node
        .exec(&format!("ip address add {}/64 dev eth0", host.eid))?;
    host.node.links().add_route("default", campus.gateway())?;
    wait_mapped(&campus.far, host.prefix(), campus.a.rloc)?;
    wait_until("the address to pass its check", || {
        Ok(host
            .node
            .exec("ip address show dev eth0 tentative")?
            .is_empty())
    })?;
    ping(&campus.far.host, &host.node, host.eid)
}
