//! `up`, `exec`, `move` and `down`: the commands that talk to a testbed's background process.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};

use nix::sched::{CloneFlags, setns};
use waypost_testbed::{Context, Result, bail};

use super::background::{Answer, Request, ask};
use super::output::print;

/// Starts this same command in the background with `--foreground`, and returns once it is ready.
pub fn up(name: &str) -> Result<ExitCode> {
    // It gets pipes of its own, so that nobody who reads ours has to wait for its end.
    let mut background = Command::new(std::env::current_exe()?)
        .args(["lab", "up", "--foreground"])
        .args(std::env::args_os().skip_while(|word| word != "up").skip(1))
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .process_group(0)
        .spawn()?;
    // It prints nothing until the testbed stands.
    if background
        .stdout
        .as_mut()
        .is_some_and(|out| out.read_exact(&mut [0]).is_ok())
    {
        return tell(name, &Request::Nodes).map(|_| ExitCode::SUCCESS);
    }
    io::copy(
        &mut &background.wait_with_output()?.stderr[..],
        &mut io::stderr(),
    )?;
    Ok(ExitCode::FAILURE)
}

/// Becomes the command, inside the node.
pub fn exec(name: &str, node: String, command: &[OsString]) -> Result {
    let Answer::Node {
        users,
        mounts,
        network,
        control_socket,
    } = ask(name, &Request::Enter(node))?
    else {
        bail!("the testbed was started by another version");
    };
    let enter = || -> Result {
        let directory = std::env::current_dir()?;
        let (users, mounts, network) = (
            File::open(users)?,
            File::open(mounts)?,
            File::open(network)?,
        );
        if users.metadata()?.ino() != fs::metadata("/proc/self/ns/user")?.ino() {
            setns(users, CloneFlags::CLONE_NEWUSER)?;
        }
        // The daemons' sockets and configurations are mounted only there.
        setns(mounts, CloneFlags::CLONE_NEWNS)?;
        std::env::set_current_dir(directory)?;
        Ok(setns(network, CloneFlags::CLONE_NEWNET)?)
    };
    enter().context("cannot enter the node")?;
    // `waypost` is found even if it is not installed.
    let (binary, path) = (
        std::env::current_exe()?,
        std::env::var_os("PATH").unwrap_or_default(),
    );
    let path = binary
        .parent()
        .map(Into::into)
        .into_iter()
        .chain(std::env::split_paths(&path));
    let error = Command::new(&command[0])
        .args(&command[1..])
        .env("PATH", std::env::join_paths(path)?)
        .env("WAYPOST_SOCKET", control_socket)
        .exec();
    bail!("cannot run {}: {error}", command[0].display())
}

/// Returns whether it converged.
pub fn make_move(name: &str) -> Result<bool> {
    tell(name, &Request::Move)
}

pub fn down(name: &str) -> Result {
    tell(name, &Request::Down).map(drop)
}

fn tell(name: &str, request: &Request) -> Result<bool> {
    let Answer::Text { text, success } = ask(name, request)? else {
        bail!("the testbed was started by another version");
    };
    print(&text).map(|()| success)
}
