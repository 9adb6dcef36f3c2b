//! What a package installs: the unit, man pages and completions.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;

use crate::support::*;

const UNIT: &str = include_str!("../../packaging/waypost.service");
const DAEMON_USER: u32 = 61_341;
const OTHER_USER: u32 = 61_342;

/// Distributions open `/dev/net/tun` to everyone, and leave the rest to `CAP_NET_ADMIN`. Machines
/// without udev do not, so the process gets such a node in a mount namespace of its own.
const USUAL_TUN_NODE: &str =
    r#"mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200 && exec "$@""#;

fn setting(name: &str) -> &'static str {
    let value = UNIT
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
    value.unwrap_or_else(|| panic!("the unit sets no {name}"))
}

/// `binary` as `user`, with nothing but `capabilities`, which are written as in a unit.
fn as_user(user: u32, capabilities: &str, binary: &Path) -> Command {
    let names = capabilities
        .split_whitespace()
        .map(|name| name.to_lowercase().replace("cap_", ",+"));
    let only = format!("-all{}", names.collect::<String>());
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", USUAL_TUN_NODE, "sh", "setpriv"]);
    command.args([format!("--reuid={user}"), format!("--regid={user}")]);
    command.args(
        ["--inh-caps", "--ambient-caps", "--bounding-set"].map(|set| format!("{set}={only}")),
    );
    command
        .args(["--clear-groups", "--no-new-privs", "--pdeathsig=keep"])
        .arg(binary);
    command
}

/// A directory that other users can enter, with a copy of the binary in it.
fn public_directory() -> Result<tempfile::TempDir> {
    let directory = tempfile::tempdir()?;
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755))?;
    // Another program does the copying, so that no fork of this one holds the file open to write.
    assert!(
        Command::new("cp")
            .arg(WAYPOST)
            .arg(directory.path())
            .status()?
            .success()
    );
    chown(&directory, Some(DAEMON_USER), Some(DAEMON_USER))?;
    Ok(directory)
}

#[test]
fn a_router_runs_as_an_ordinary_user_with_only_the_units_capabilities() -> Result {
    let bed = testbed!();
    require("setpriv");
    require("unshare");
    assert_eq!(setting("Type"), "notify");
    assert_eq!(
        setting("AmbientCapabilities"),
        setting("CapabilityBoundingSet")
    );
    let roaming = "[[dynamic-eid]]\nprefix = '10.0.1.128/25'\ninterface = 'lan'";
    let mut net = TwoSites::start(&bed, Options::default().a(roaming))?;
    net.a.daemon.stop()?;

    let home = public_directory()?;
    let [binary, config, socket, notify] =
        ["waypost", "waypost.toml", "control.sock", "notify"].map(|name| home.path().join(name));
    fs::write(
        &config,
        format!(
            "state-dir = 'state'\ncontrol-socket = 'control.sock'\n{}",
            net.a.config
        ),
    )?;
    let manager = UnixDatagram::bind(&notify)?;
    manager.set_read_timeout(Some(PATIENCE))?;
    for file in [&config, &notify] {
        chown(file, Some(DAEMON_USER), None)?;
    }
    let run = |capabilities| {
        let mut command = as_user(DAEMON_USER, capabilities, &binary);
        command
            .args(["run", "--config"])
            .arg(&config)
            .env("NOTIFY_SOCKET", &notify);
        command
    };
    let ask = |user, arguments: &[&str]| {
        let mut command = as_user(user, "", &binary);
        command.args(arguments).arg("--socket").arg(&socket);
        net.a.router.output(command)
    };

    for (kept, missing) in [
        ("CAP_NET_RAW", "CAP_NET_ADMIN"),
        ("CAP_NET_ADMIN", "CAP_NET_RAW"),
    ] {
        let refused = net.a.router.output(run(kept))?;
        let error = String::from_utf8(refused.stderr)?;
        assert!(
            !refused.status.success() && error.contains(missing),
            "{error}"
        );
    }

    let mut daemon = net.a.router.spawn(run(setting("AmbientCapabilities")))?;
    let mut message = [0; 256];
    let length = manager.recv(&mut message)?;
    assert!(String::from_utf8_lossy(&message[..length]).contains("READY=1"));
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid()))?;
    assert!(
        status.contains(&format!("Uid:\t{DAEMON_USER}\t"))
            && status.contains("CapEff:\t0000000000003000")
    );
    wait_until("the registration", || {
        Ok(
            String::from_utf8(ask(DAEMON_USER, &["show", "database"])?.stdout)?
                .contains(" registered"),
        )
    })?;
    transfer(&net.a.host, &net.b.host, net.b.eid, 1 << 20)?;
    assert!(ask(DAEMON_USER, &["reload"])?.status.success());

    let stranger = ask(OTHER_USER, &["show", "status"])?;
    assert!(!stranger.status.success() && String::from_utf8(stranger.stderr)?.contains("denied"));
    assert!(daemon.stop()?.success());
    assert!(!daemon.log().contains("cannot"), "{}", daemon.log());
    Ok(())
}

#[test]
fn every_command_has_a_man_page_and_completes() -> Result {
    let pages = tempfile::tempdir()?;
    assert!(
        Command::new(WAYPOST)
            .arg("man")
            .arg(pages.path())
            .status()?
            .success()
    );
    for (page, words) in [
        ("waypost", ".SH EXAMPLES"),
        ("waypost-lig", "WAYPOST_PUBSUB_KEY"),
        ("waypost-lab-run", "out"),
    ] {
        assert!(
            fs::read_to_string(pages.path().join(format!("{page}.1")))?.contains(words),
            "{page}"
        );
    }

    let script = r#"source <("$0" completions bash)
        COMP_WORDS=(waypost show sub) COMP_CWORD=2
        _waypost waypost sub show
        echo "${COMPREPLY[@]}""#;
    let completed = Command::new("bash")
        .args(["-c", script, WAYPOST])
        .output()?;
    assert_eq!(
        String::from_utf8(completed.stdout)?,
        "subscriptions subscribers\n"
    );

    let version = Command::new(WAYPOST).arg("--version").output()?;
    assert_eq!(
        String::from_utf8(version.stdout)?.trim(),
        concat!("waypost ", env!("CARGO_PKG_VERSION"))
    );
    Ok(())
}
