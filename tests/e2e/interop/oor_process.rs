//! Starts Open Overlay Router in a node. The benchmark suite uses this file too.

use std::path::Path;
use std::process::Command;

use waypost_testbed::{Node, Process, Result};

/// It writes to fixed names in /run and /tmp, so it gets its own. The binary may be under either.
const LAUNCH: &str = r#"exec 3<"$0" && mount -t tmpfs none /run && mount -t tmpfs none /tmp &&
    exec /proc/self/fd/3 -f oor.conf"#;

pub fn start(program: &Path, node: &Node, config: &str) -> Result<Process> {
    std::fs::write(node.directory().join("oor.conf"), config)?;
    let mut command = Command::new("unshare");
    command
        .args(["--mount", "stdbuf", "-oL", "sh", "-c", LAUNCH])
        .arg(program.canonicalize()?)
        .current_dir(node.directory());
    let process = node.spawn(command)?;
    process.wait_for_log("started...")?;
    Ok(process)
}
