//! The firewall of docs/guides/firewall.md, and the rules that `doctor` objects to.

use std::fs;

use super::{apply_fix, doctor, shell};
use crate::support::*;

const MANUAL: &str = include_str!("../../../docs/guides/firewall.md");

fn load(node: &Node, ruleset: &str) -> Result {
    let file = node.directory().join("rules.nft");
    fs::write(&file, ruleset)?;
    shell(node, &format!("nft -f {}", file.display()))
}

/// The manual's listing of this table.
fn table(name: &str) -> &'static str {
    let mut listings = MANUAL
        .split("```")
        .filter_map(|block| block.strip_prefix("nft\n"));
    listings
        .find(|listing| listing.contains(&format!("table inet {name} {{")))
        .expect(name)
}

#[test]
fn natively_forwarded_packets_are_masqueraded_and_tunnelled_ones_are_not() -> Result {
    for (family, everything, far) in [
        (Family::V4, "0.0.0.0/0", "203.0.113.1/32"),
        (Family::V6, "::/0", "2001:db8:9::1/128"),
    ] {
        let bed = testbed!();
        require("nft");
        let a = &format!("eid-space = ['{everything}']");
        let net = TwoSites::start(
            &bed,
            Options {
                eids: family,
                rlocs: family,
                a,
                ..Options::default()
            },
        )?;
        let (router, outsider) = (&net.a.router, bed.host("outsider")?);
        net.core.plug(&outsider, "wan")?;
        outsider.links().add_address("wan", family.rloc(50))?;
        outsider.links().add_address("lo", far)?;
        router
            .links()
            .add_route("default", family.rloc(50).addr())?;
        let far = far.parse::<ipnet::IpNet>()?.addr();

        load(router, table("site"))?;
        assert!(doctor(router)?.contains("leave with their private source"));
        load(router, table("waypost"))?;
        let report = doctor(router)?;
        assert!(report.contains("No problems"), "{report}");

        // The outsider has no route to the site, so these work only if they are translated.
        for client in [&net.a.host, router] {
            let (_near, accepted) = client.tcp(&outsider, far)?;
            assert_eq!(accepted.peer_addr()?.ip(), net.a.rloc);
        }
        transfer(&net.a.host, &outsider, far, 1 << 18)?;
        assert!(counter(&net.a.daemon, "traffic/native-packets")? > 0);
        for (from, to) in [(&net.a, &net.b), (&net.b, &net.a)] {
            let (_near, accepted) = from.host.tcp(&to.host, to.eid)?;
            assert_eq!(accepted.peer_addr()?.ip(), from.eid);
            transfer(&from.host, &to.host, to.eid, 1 << 18)?;
        }
    }
    Ok(())
}

#[test]
fn doctor_names_a_reverse_path_rule_and_its_fix_lets_a_pitrs_packets_in() -> Result {
    let bed = testbed!();
    require("nft");
    let net = TwoSites::start(
        &bed,
        Options {
            eids: Family::V6,
            b: "roles = ['itr', 'etr', 'pitr']",
            ..Options::default()
        },
    )?;
    let router = &net.a.router;
    net.b.host.links().add_address("lo", "2001:db8:9::1/128")?;
    let filter =
        "table inet firewalld { chain filter_PREROUTING { type filter hook prerouting priority 10
        icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
        iifname \"wan\" fib saddr . iif oif missing drop
        fib saddr oif 0 meta nfproto ipv4 drop
        meta nfproto ipv6 fib saddr . mark . iif oif missing counter drop
    }; }";
    load(router, filter)?;
    // The first packet is sent before the second, so the second's arrival shows that it was dropped.
    let sink = net.a.host.udp(net.a.eid, 7)?;
    let first_to_arrive = || {
        for source in ["2001:db8:9::1".parse()?, net.b.eid] {
            net.b
                .host
                .udp(source, 0)?
                .send_to(source.to_string().as_bytes(), sink.local_addr()?)?;
        }
        packets::receive(&sink)
    };
    assert_eq!(first_to_arrive()?, net.b.eid.to_string().as_bytes());

    let report = doctor(router)?;
    assert_eq!(
        report.matches("the reverse-path filter in").count(),
        1,
        "{report}"
    );
    apply_fix(router, "table inet firewalld, chain filter_PREROUTING")?;
    net.b
        .host
        .udp("2001:db8:9::1", 0)?
        .send_to(b"from outside", sink.local_addr()?)?;
    assert_eq!(packets::receive(&sink)?, b"from outside");
    assert!(!doctor(router)?.contains("reverse-path"));

    // As `nft` lists the rpfilter match of ip6tables-nft.
    let of_iptables = "table ip6 raw { chain PREROUTING { type filter hook prerouting priority raw
        fib saddr . iif oif 0 drop
    }; }";
    load(router, of_iptables)?;
    let report = doctor(router)?;
    assert!(report.contains("exempt packets that arrive on"), "{report}");
    assert!(!report.contains("nft replace"), "{report}");
    Ok(())
}

#[test]
fn an_ipv6_reverse_path_filter_lets_the_sites_hosts_through_and_still_stops_a_forged_source()
-> Result {
    require("nft");
    for extra in ["", "eid-space = ['::/0']"] {
        let bed = testbed!();
        let options = Options {
            eids: Family::V6,
            rlocs: Family::V6,
            ..Options::default()
        };
        let TwoSites { a, b, .. } = &TwoSites::start(&bed, options.a(extra))?;
        let filter =
            "table inet filter { chain prerouting { type filter hook prerouting priority 10
            icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
            iifgroup != 4341 meta nfproto ipv6 fib saddr . mark . iif oif missing drop
        }; }";
        load(&a.router, filter)?;
        a.ping(b)?;

        // One of the site's own addresses, from the uplink.
        let (forged, sink) = ("fd00:0:1::99", a.router.udp(a.rloc, 7)?);
        b.router
            .links()
            .add_address("lo", format!("{forged}/128"))?;
        for source in [forged.parse()?, b.rloc] {
            let socket = b.router.udp(source, 0)?;
            socket.send_to(source.to_string().as_bytes(), sink.local_addr()?)?;
        }
        assert_eq!(packets::receive(&sink)?, b.rloc.to_string().as_bytes());
    }
    Ok(())
}
