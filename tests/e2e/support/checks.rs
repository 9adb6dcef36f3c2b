//! Steps that many tests take.

use std::net::IpAddr;

use serde_json::Value;

use super::{Blocked, Daemon, Family, FlowLog, Flows, Node, Result, Site, wait_until};

/// One of `show counters`, named as `group/counter`.
pub fn counter(daemon: &Daemon, name: &str) -> Result<u64> {
    let value = daemon
        .show("counters")?
        .pointer(&format!("/{name}"))
        .and_then(|value| value.as_u64());
    Ok(value.unwrap_or_else(|| panic!("there is no counter {name}")))
}

pub fn wait_for_count(daemon: &Daemon, name: &str, least: u64) -> Result {
    wait_until(&format!("{least} of {name}"), || {
        Ok(counter(daemon, name)? >= least)
    })
}

/// Replaces RLOC `number` on `wan` with that number plus 20, and returns the new address.
pub fn move_rloc(router: &Node, rlocs: Family, number: u8) -> Result<IpAddr> {
    router.sysctl("net.ipv4.conf.wan.promote_secondaries", 1)?;
    router.links().add_address("wan", rlocs.rloc(number + 20))?;
    router.links().remove_address("wan", rlocs.rloc(number))?;
    Ok(rlocs.rloc(number + 20).addr())
}

/// Waits for a map-cache entry whose only locator is `address`.
pub fn wait_for_locator(daemon: &Daemon, address: IpAddr) -> Result<Value> {
    daemon.wait_for_row("map-cache", |row| {
        row["locators"][0]["address"] == address.to_string() && row["locators"][1].is_null()
    })
}

/// Sends one datagram from `from`'s host to `to`'s, and waits until `from`'s router has dropped it.
pub fn assert_dropped_by_the_itr(from: &Site, to: &Site) -> Result {
    let drops = || -> Result<u64> {
        let counters = from.daemon.show("counters")?;
        let by_reason = counters["drops"].as_object().expect("drops by reason");
        Ok(by_reason.values().filter_map(Value::as_u64).sum())
    };
    let before = drops()?;
    let blocked = Blocked::send(&from.host, &to.host, to.eid)?;
    wait_until("the datagram to be dropped", || Ok(drops()? > before))?;
    blocked.confirm(&to.router)
}

/// Stops the flows once they arrive, and checks that none has lost a datagram.
pub fn assert_lossless(flows: Flows) -> Result {
    flows.wait_flowing()?;
    assert_eq!(flows.stop().iter().map(FlowLog::lost).sum::<usize>(), 0);
    Ok(())
}
