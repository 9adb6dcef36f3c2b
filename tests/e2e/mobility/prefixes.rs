//! A whole prefix moves: it is registered by whichever router has an address in it.

use super::*;

fn campus(bed: &Testbed, family: Family) -> Result<(Campus, Roamer, IpNet)> {
    let gateway = family.eid(ROAMING, 1);
    let config = format!(
        "[[database]]\nprefix = '{}'\ninterface = 'lan'",
        gateway.trunc()
    );
    let campus = Campus::start(bed, over(family), &config, None)?;
    // The gateway's MAC moves with its address, as under VRRP.
    for cell in [&campus.a, &campus.b] {
        cell.router.links().set_mac("lan", [2, 0, 0, 0, 0, 1])?;
    }
    campus.a.router.links().add_address("lan", gateway)?;
    campus.a.wait_registered(gateway.trunc())?;
    let host = campus.host(5, &campus.a)?;
    Ok((campus, host, gateway))
}

#[test]
fn tcp_survives_a_prefix_move_and_the_move_back() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let (campus, host, gateway) = campus(&bed, family)?;
        let conversation = Conversation::start(&campus.far.host, &host.node, host.eid)?;
        for (from, to) in [(&campus.a, &campus.b), (&campus.b, &campus.a)] {
            conversation.goes_on()?;
            campus.plug(&host, to)?;
            to.router.links().add_address("lan", gateway)?;
            wait_mapped(&campus.far, gateway.trunc(), to.rloc)?;
            from.daemon
                .wait_for_row("database", |row| row["state"] == "superseded")?;
            from.router.links().remove_address("lan", gateway)?;
            from.wait_away(gateway.trunc(), to)?;
        }
        conversation.goes_on()?;
    }
    Ok(())
}

/// A negative reply would keep an ITR without PubSub away for a minute.
#[test]
fn a_prefix_that_is_nowhere_for_a_while_is_found_again_with_or_without_pubsub() -> Result {
    let bed = testbed!();
    let (campus, host, gateway) = campus(&bed, Family::V4)?;
    let plain = campus.plain_site(4, "")?;
    let flows = Flows::start(
        &[&campus.far.host, &plain.host],
        &host.node,
        host.eid,
        5 * MILLISECOND,
    )?;
    flows.wait_flowing()?;

    campus.a.router.links().remove_address("lan", gateway)?;
    campus.plug(&host, &campus.b)?;
    wait_for_count(&campus.a.daemon, "drops/host-away", 10)?;
    campus.b.router.links().add_address("lan", gateway)?;
    wait_mapped(&campus.far, gateway.trunc(), campus.b.rloc)?;
    wait_mapped(&plain, gateway.trunc(), campus.b.rloc)?;
    flows.wait_flowing()
}
