//! A wrong clock for one daemon, through libfaketime. The machine's own is never touched.

use std::fs;
use std::path::{Path, PathBuf};

use super::*;

#[test]
fn steps_of_the_wall_clock_change_nothing() -> Result {
    let bed = testbed!();
    let library = libfaketime();
    let mut sites = TwoSites::start(&bed, BRISK)?;
    let offset = sites.core.node.directory().join("offset");
    let step_to = |text: &str| {
        let draft = offset.with_extension("new");
        fs::write(&draft, text).and_then(|()| fs::rename(&draft, &offset))
    };
    let settings = [
        ("FAKETIME_TIMESTAMP_FILE", &*offset.to_string_lossy()),
        ("FAKETIME_NO_CACHE", "1"),
        ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
    ];
    let restart_all = |sites: &mut TwoSites| {
        for (node, daemon) in daemons(sites) {
            restart_with_clock(node, daemon, &library, &settings)?;
        }
        wait_for_traffic(&sites.a, &sites.b)
    };
    step_to("+10y")?;
    restart_all(&mut sites)?;
    let this_year = sites.a.host.exec("date -u +%Y-")?;
    assert!(
        !sites.a.daemon.log().contains(this_year.trim()),
        "the daemon's clock is not faked"
    );

    let flows = sites.a.flow_to(&sites.b)?;
    for offset in ["+20y", "-20y"] {
        step_to(offset)?;
        // Timers still run: both sites register again.
        let accepted = "control/map-registers-accepted";
        let server = &sites.map_server.daemon;
        wait_for_count(server, accepted, counter(server, accepted)? + 2)?;
    }
    assert_lossless(flows)?;

    // Thirty years before the last start, nonces still go forward.
    restart_all(&mut sites)?;
    assert_move_is_followed(&sites, 2)?;
    assert_eq!(counter(&sites.map_server.daemon, "rejected/replay")?, 0);
    Ok(())
}

pub fn libfaketime() -> PathBuf {
    let architecture = std::env::consts::ARCH;
    let path = PathBuf::from(format!(
        "/usr/lib/{architecture}-linux-gnu/faketime/libfaketimeMT.so.1"
    ));
    require(&path.to_string_lossy());
    path
}

pub fn restart_with_clock(
    node: &Node,
    daemon: &mut Daemon,
    library: &Path,
    settings: &[(&str, &str)],
) -> Result {
    let mut command = node.run_command();
    command
        .env("LD_PRELOAD", library)
        .envs(settings.iter().copied());
    daemon.kill()?;
    *daemon = Daemon::start_command(node, command)?;
    // The library would leave these behind when the daemon is killed. Not all versions make both.
    for name in ["faketime_shm", "sem.faketime_sem"] {
        let _ = fs::remove_file(format!("/dev/shm/{name}_{}", daemon.pid()));
    }
    Ok(())
}
