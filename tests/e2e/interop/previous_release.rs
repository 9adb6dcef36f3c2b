//! The previous release, whose binary is named by `WAYPOST_PREVIOUS`, beside this one.

use std::path::Path;
use std::process::Command;

use super::peer_path;
use crate::support::*;

const LISP_SEC_ROUTER: &str = "map-resolver.lisp-sec-key = { secret = 'lisp-sec key' }";
const LISP_SEC_SERVER: &str = "subscriber.lisp-sec-key = { secret = 'lisp-sec key' }";

#[test]
fn its_router_works_with_our_map_server() -> Result {
    with_each_kind_of_key(|previous, sites| replace(&mut sites.a.daemon, &sites.a.router, previous))
}

#[test]
fn its_map_server_works_with_our_routers() -> Result {
    with_each_kind_of_key(|previous, sites| {
        replace(
            &mut sites.map_server.daemon,
            &sites.map_server.node,
            previous,
        )?;
        // The new server knows no site, and may not be able to tell them so.
        sites.a.daemon.restart()?;
        sites.b.daemon.restart()
    })
}

/// Both routers subscribe, and each follows the other's move by a publication alone.
fn with_each_kind_of_key(go_back: impl Fn(&Path, &mut TwoSites) -> Result) -> Result {
    let previous = peer_path("WAYPOST_PREVIOUS");
    let keys = [("", ""), (LISP_SEC_ROUTER, LISP_SEC_SERVER)];
    for ((router, server), number) in keys.into_iter().flat_map(|keys| [(keys, 1), (keys, 2)]) {
        let routers = format!("{router}\nsmr.send = false\nprobing.enabled = false");
        let options = Options::default().routers(&routers).map_server(server);
        let mut sites = TwoSites::start(&testbed!(), options)?;
        go_back(&previous, &mut sites)?;
        let (a, b) = (&sites.a, &sites.b);
        for site in [a, b] {
            let registered = |row: &serde_json::Value| row["state"] == "registered";
            site.daemon.wait_for_row("database", registered)?;
        }
        transfer(&a.host, &b.host, b.eid, 1 << 20)?;
        let (mover, follower) = if number == 1 { (a, b) } else { (b, a) };
        let rloc = move_rloc(&mover.router, Family::V4, number)?;
        assert_eq!(
            wait_for_locator(&follower.daemon, rloc)?["origin"],
            "subscription"
        );
        wait_for_count(&follower.daemon, "control/publications-applied", 1)?;
        a.ping(b)?;
        for daemon in [&a.daemon, &b.daemon, &sites.map_server.daemon] {
            for reason in ["malformed", "auth-failure", "policy-denied", "otk-reused"] {
                assert_eq!(
                    counter(daemon, &format!("rejected/{reason}"))?,
                    0,
                    "{reason}"
                );
            }
        }
    }
    Ok(())
}

/// Runs `binary` on the daemon's file, with a state directory of its own making.
fn replace(daemon: &mut Daemon, node: &Node, binary: &Path) -> Result {
    daemon.stop()?;
    std::fs::remove_dir_all(node.state_dir())?;
    let mut command = Command::new(binary);
    command.args(["run", "--config"]).arg(node.config_path());
    *daemon = Daemon::start_command(node, command)?;
    Ok(())
}
