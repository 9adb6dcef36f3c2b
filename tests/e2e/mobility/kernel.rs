//! Moves that begin when the kernel path has the traffic.

use super::*;

/// Waits until the site's kernel sends to `rloc`.
fn wait_sent(site: &Site, rloc: IpAddr) -> Result {
    Tunnelled::wait_for(&site.router, "wan", |packet| {
        packet.is_gpe && packet.to == rloc
    })
}

fn wait_admissions(daemon: &Daemon, count: usize) -> Result {
    wait_until(&format!("{count} admissions"), || {
        Ok(daemon.show("status")?["kernel_path"]["admissions"] == count)
    })
}

#[test]
fn a_host_move_is_followed_with_and_without_pubsub_and_the_old_site_sends_packets_on() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let campus = Campus::with_range(&bed, over(family).routers(KERNEL_PATH), "")?;
        let (host, plain) = (
            campus.settled_host(5, &campus.a)?,
            campus.plain_site(4, "")?,
        );
        // This one is never told of a move.
        let fixed = format!(
            "[[static-mapping]]\nprefix = '{}'\nlocators = ['{}']",
            host.prefix(),
            campus.a.rloc
        );
        let stale = campus.plain_site(5, &fixed)?;
        let sites = [&campus.far, &plain, &stale];
        let talk = |site: &&Site| Conversation::start(&site.host, &host.node, host.eid);
        let conversations = sites.iter().map(talk).collect::<Result<Vec<_>>>()?;
        wait_admissions(&campus.a.daemon, 3)?;

        campus.relocate(&host, &campus.b)?;
        wait_sent(&campus.far, campus.b.rloc)?;
        wait_sent(&plain, campus.b.rloc)?;
        wait_admissions(&campus.a.daemon, 0)?;
        conversations.iter().try_for_each(Conversation::goes_on)?;
        wait_sent(&stale, campus.a.rloc)?;

        campus.relocate(&host, &campus.a)?;
        wait_admissions(&campus.a.daemon, 3)?;
        conversations.iter().try_for_each(Conversation::goes_on)?;
    }
    Ok(())
}

#[test]
fn an_rloc_change_is_followed_at_both_ends() -> Result {
    for family in FAMILIES {
        let bed = testbed!();
        let TwoSites { a, b, .. } = &TwoSites::start(&bed, over(family).routers(KERNEL_PATH))?;
        let conversation = Conversation::start(&a.host, &b.host, b.eid)?;
        wait_admissions(&a.daemon, 1)?;
        wait_admissions(&b.daemon, 1)?;
        let moved = move_rloc(&b.router, family, 2)?;
        wait_sent(a, moved)?;
        Tunnelled::wait_for(&a.router, "wan", |packet| {
            packet.is_gpe && packet.from == moved
        })?;
        conversation.goes_on()?;
    }
    Ok(())
}
