//! Nobody gets in: what a site, a subscriber or a stranger sends beyond its rights changes nothing.

mod itr;
mod map_server;
mod relaying;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::support::*;

/// A second site, whose key the visitor holds.
const GUEST_SITE: &str = r#"
    [[site]]
    name = "guest"
    prefixes = ["10.0.9.0/24"]
    key = { secret = "guest key" }
"#;

#[test]
fn state_files_are_private_whatever_the_umask() -> Result {
    let bed = testbed!();
    let node = bed.host("map-server")?;
    let config = node.write_config(&merged("roles = ['map-server']", GUEST_SITE)?)?;
    let mut command = std::process::Command::new("sh");
    command
        .args(["-c", r#"umask 0 && exec "$0" run --config "$1""#, WAYPOST])
        .arg(config);
    let _daemon = Daemon::start_command(&node, command)?;

    let mut paths: Vec<_> = fs::read_dir(node.state_dir())?
        .flatten()
        .map(|entry| entry.path())
        .collect();
    assert!(!paths.is_empty());
    paths.extend([node.state_dir(), node.control_socket()]);
    for path in paths {
        let mode = fs::metadata(&path)?.permissions().mode();
        assert_eq!(mode & 0o077, 0, "{} has mode {mode:o}", path.display());
    }
    Ok(())
}
