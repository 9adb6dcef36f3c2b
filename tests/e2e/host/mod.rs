//! Living on a Linux host: its routing, its uplinks, its files, and those who watch the daemon.

mod control_port;
mod copies;
mod disk;
mod firewall;
mod fixes;
mod interfaces;
mod large_table;
mod names;
mod reporting;
mod routes;
mod start;
mod upgrade;
mod uplinks;

use crate::support::*;

/// A host on the switch that knows nothing of LISP, with a route to site `a`.
fn outsider(bed: &Testbed, net: &TwoSites, family: Family) -> Result<(Node, std::net::IpAddr)> {
    let (node, address) = (bed.host("outsider")?, family.rloc(50));
    net.core.join(&node, address)?;
    node.links().add_route(net.a.prefix, net.a.rloc)?;
    Ok((node, address.addr()))
}

/// Runs a script that stops at its first failure.
fn shell(node: &Node, script: &str) -> Result {
    let mut command = std::process::Command::new("sh");
    command.args(["-ec", script]);
    let output = node.output(command)?;
    assert!(output.status.success(), "{script}\n{}", printed(&output));
    Ok(())
}

/// What `ip route get` says, which is nothing if there is no route.
fn route_of(node: &Node, question: &str) -> String {
    node.exec(&format!("ip route get {question}"))
        .unwrap_or_default()
}

fn doctor(node: &Node) -> Result<String> {
    node.output(beside(node, &["doctor"]))
        .map(|output| printed(&output))
}

/// Pastes into a shell the command that `doctor` prints for the finding with these words.
fn apply_fix(node: &Node, finding: &str) -> Result {
    let report = doctor(node)?;
    let fix = report
        .lines()
        .skip_while(|line| !line.contains(finding))
        .nth(1);
    let command = fix.and_then(|fix| fix.split_once("run: "));
    shell(
        node,
        command
            .unwrap_or_else(|| panic!("no command for {finding:?} in\n{report}"))
            .1,
    )
}
