//! State reaches the disk, and no move waits for that.

use std::process::Command;

use crate::support::*;

#[test]
fn a_move_is_followed_while_the_disk_does_not_finish_a_sync() -> Result {
    let bed = testbed!();
    require("strace");
    let net = TwoSites::start(&bed, Options::default())?;
    let server = &net.map_server;
    let mut command = Command::new("strace");
    command.args([
        "-f",
        "-e",
        "trace=fsync,fdatasync",
        "-e",
        "inject=fsync,fdatasync:delay_enter=600s",
    ]);
    command.args(["-p", &server.daemon.pid().to_string()]);
    let tracer = server.node.spawn(command)?;
    tracer.wait_for_log("attached")?;

    // The subscriptions that this makes have to be kept.
    net.a.ping(&net.b)?;
    tracer.wait_for_log("sync(")?;
    wait_for_locator(&net.a.daemon, move_rloc(&net.b.router, Family::V4, 2)?)?;
    assert!(!tracer.log().contains("DELAYED"), "{}", tracer.log());
    Ok(())
}
