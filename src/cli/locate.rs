//! Finding the daemon's control socket and configuration when no option names them.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use clap::Parser;
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use waypost_config::Config;

use crate::daemon::paths::{SOCKET_VARIABLE, default_control_socket};

pub const DEFAULT_CONFIG: &str = "/etc/waypost/waypost.toml";

/// The command line of a daemon, as far as it names the configuration.
#[derive(Parser)]
enum DaemonCommandLine {
    Run {
        #[arg(short, long, default_value = DEFAULT_CONFIG)]
        config: PathBuf,
    },
}

/// The default, unless nothing listens there and a daemon in this network namespace has another.
pub fn control_socket() -> PathBuf {
    let default = default_control_socket();
    if std::env::var_os(SOCKET_VARIABLE).is_some() || UnixStream::connect(&default).is_ok() {
        return default;
    }
    let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut sockets = processes.filter_map(|process| socket_of(&process.path()));
    sockets.next().unwrap_or(default)
}

/// A path of the daemon at `socket` as it is seen from here, should that have mounts of its own.
pub fn file_of(socket: &Path, path: PathBuf) -> PathBuf {
    let through_root = || {
        let daemon = getsockopt(&UnixStream::connect(socket).ok()?, PeerCredentials).ok()?;
        let root = PathBuf::from(format!("/proc/{}/root", daemon.pid()));
        Some(root.join(path.strip_prefix("/").ok()?)).filter(|seen| seen.exists())
    };
    (!path.exists())
        .then(through_root)
        .flatten()
        .unwrap_or(path)
}

/// The `control-socket` of `process`, if that is a `waypost run` beside this process.
fn socket_of(process: &Path) -> Option<PathBuf> {
    let own = Path::new("/proc/self");
    let user = |process: &Path| Some(fs::metadata(process).ok()?.uid());
    let network = |process: &Path| fs::read_link(process.join("ns/net")).ok();
    let program = |process: &Path| fs::read(process.join("comm")).ok();
    // Another user could name any program so, and have this one read a file of their choosing.
    if user(process)? != user(own)?
        || program(process)? != program(own)?
        || network(process)? != network(own)?
    {
        return None;
    }
    let line = fs::read(process.join("cmdline")).ok()?;
    let words = line.strip_suffix(b"\0")?.split(|&byte| byte == 0);
    let DaemonCommandLine::Run { config } =
        DaemonCommandLine::try_parse_from(words.map(OsStr::from_bytes)).ok()?;
    let directory = fs::read_link(process.join("cwd")).ok()?;
    Config::load(&directory.join(config))
        .ok()?
        .daemon
        .control_socket
}
