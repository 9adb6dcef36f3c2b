//! What the lab needs from the machine, and what it leaves there.

use std::path::Path;

use super::by_hand::Up;
use super::*;

/// Mapping user 0 into a user namespace takes this one capability, which no other user needs.
/// That user is kept because some machines let nobody else open `/dev/net/tun`.
const NO_CAPABILITIES: [&str; 2] = ["--inh-caps=-all", "--bounding-set=-all,+setfcap"];

fn unprivileged(arguments: &str) -> Command {
    let mut command = Command::new("setpriv");
    command
        .args(NO_CAPABILITIES)
        .args([WAYPOST, "lab"])
        .args(arguments.split(' '));
    command
}

/// The processes whose environment holds `mark`.
fn marked(mark: &str) -> Result<usize> {
    let environments =
        fs::read_dir("/proc")?.flat_map(|entry| fs::read(entry?.path().join("environ")));
    Ok(environments
        .filter(|bytes| String::from_utf8_lossy(bytes).contains(mark))
        .count())
}

#[test]
fn a_killed_lab_leaves_no_process_file_or_interface() -> Result {
    let bed = testbed!();
    let machine = bed.host("machine")?;
    let temporary = tempfile::tempdir()?;
    let mark = temporary.path().to_string_lossy();
    let network = || machine.exec("cat /proc/net/dev /proc/net/route");
    let before = network()?;

    let mut command = lab("run mobility --moves 10000");
    command
        .env("TMPDIR", temporary.path())
        .current_dir(&temporary);
    let mut process = machine.spawn(command)?;
    wait_until("the lab and its six daemons", || Ok(marked(&mark)? >= 7))?;
    assert_eq!(network()?, before);
    process.kill()?;

    wait_until("the daemons to end", || Ok(marked(&mark)? == 0))?;
    assert_eq!(fs::read_dir(&temporary)?.count(), 0);
    for entry in fs::read_dir("/dev/shm")? {
        assert!(!entry?.path().join("home1").exists());
    }
    Ok(())
}

#[test]
fn without_capabilities_the_lab_runs_in_a_user_namespace() -> Result {
    require_root();
    require("setpriv");
    let mut trial = Command::new("setpriv");
    trial
        .args(NO_CAPABILITIES)
        .args(["unshare", "--map-root-user", "--net", "true"]);
    if !trial.output()?.status.success() {
        skip("this machine allows no user namespaces");
    }
    let table = expect(
        0,
        unprivileged("run mobility --moves 1 --mode pubsub").output()?,
    );
    assert_eq!(table.matches("1/1 converged").count(), 2, "{table}");

    // Whether the kernel path can run there depends on the kernel, so `nft` is asked too.
    require("nft");
    let mut trial = Command::new("unshare");
    trial
        .args(["--map-root-user", "--net", "nft"])
        .arg("add table inet t; add chain inet t c; add rule inet t c udp dport set 1");
    let may_change_packets = trial.output()?.status.success();
    let arguments = "run mobility --moves 1 --mode pubsub --encapsulation vxlan-gpe";
    let (status, words) = match may_change_packets {
        true => (0, "1/1 converged"),
        false => (1, "change a packet in a user namespace"),
    };
    let text = expect(status, unprivileged(arguments).output()?);
    assert!(text.contains(words), "{text}");

    let up = Up::new("user", unprivileged)?;
    up.ask(0, "move", "")?;
    assert!(up.map_cache()?.contains("198.18.2.2"));
    let users = up.ask(0, "exec", " home1 readlink /proc/self/ns/user")?;
    assert_ne!(
        Path::new(users.trim()),
        fs::read_link("/proc/self/ns/user")?
    );
    Ok(())
}

#[test]
fn what_is_missing_is_named_with_its_fix() -> Result {
    require_root();
    require("unshare");
    require("setpriv");
    // Each script changes only namespaces of its own.
    for (namespace, script, words) in [
        (
            "--mount",
            "mount -t tmpfs none /dev/net && exec \"$@\"",
            "modprobe tun",
        ),
        (
            "--map-root-user",
            "echo 0 > /proc/sys/user/max_user_namespaces && exec setpriv --bounding-set=-all \"$@\"",
            "user.max_user_namespaces",
        ),
    ] {
        let mut command = Command::new("unshare");
        command.args([
            namespace, "sh", "-c", script, "sh", WAYPOST, "lab", "run", "mobility",
        ]);
        let error = expect(1, command.output()?);
        assert!(error.contains(words), "{error}");
    }
    Ok(())
}
