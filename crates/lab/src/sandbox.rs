//! Gets the lab its privileges, and a place for files that vanishes with it.

use std::fs;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{getegid, geteuid};
use waypost_testbed::{Context, Error, Result, Testbed, bail, on_new_thread};

const SCRATCH: &str = "/dev/shm";
/// `CAP_NET_ADMIN`, `CAP_NET_RAW` and `CAP_SYS_ADMIN`.
const CAPABILITIES: u64 = 1 << 12 | 1 << 13 | 1 << 21;

/// Call it before any thread starts, or the kernel refuses a user namespace.
pub fn gain_privilege() -> Result {
    check_tun()?;
    if !is_privileged()? {
        enter_user_namespace()?;
    }
    // A large testbed needs about eight descriptors a router.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    Testbed::check_privilege().map_err(|error| {
        Error::new(format!(
            "{error}\n  fix: run as root, and check that the sysctl user.max_net_namespaces is not 0"
        ))
    })
}

/// Runs `work` on a thread whose testbed keeps its files in a memory file system that only this
/// thread and its children have mounted, so that not even `kill -9` leaves them behind.
pub fn with_testbed<T: Send>(work: impl FnOnce(&Testbed) -> Result<T> + Send) -> Result<T> {
    let binary = match std::env::current_exe()? {
        hidden if hidden.starts_with(SCRATCH) => PathBuf::from("/proc/self/exe"),
        path => path,
    };
    on_new_thread(|| {
        mount_scratch().map_err(|error| {
            Error::new(format!(
                "cannot mount a private file system on {SCRATCH}: {error}\n  \
                 fix: run as root; a container has to be privileged"
            ))
        })?;
        work(&Testbed::create(binary, Path::new(SCRATCH), false)?)
    })
}

fn mount_scratch() -> nix::Result<()> {
    let (none, tmpfs) = (None::<&str>, Some("tmpfs"));
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
    mount(tmpfs, SCRATCH, tmpfs, MsFlags::empty(), Some("mode=700"))
}

fn check_tun() -> Result {
    let Err(error) = fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/net/tun")
    else {
        return Ok(());
    };
    let fix = match error.kind() {
        std::io::ErrorKind::PermissionDenied => "run as root, or give it its usual mode, 0666",
        _ => "load the driver with `modprobe tun`; a container needs `--device /dev/net/tun`",
    };
    bail!("the lab cannot open /dev/net/tun: {error}\n  fix: {fix}")
}

fn is_privileged() -> Result<bool> {
    let status = fs::read_to_string("/proc/self/status").context("cannot read /proc")?;
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let effective = u64::from_str_radix(effective.unwrap_or("0").trim(), 16)?;
    // Capabilities without the user ID would not pass to the daemons.
    Ok(geteuid().is_root() && effective & CAPABILITIES == CAPABILITIES)
}

fn enter_user_namespace() -> Result {
    let (user, group) = (geteuid(), getegid());
    let enter = || {
        unshare(CloneFlags::CLONE_NEWUSER)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("0 {group} 1"))
    };
    let Err(error) = enter() else {
        return Ok(());
    };
    let is = |key: &str, value| {
        fs::read_to_string(Path::new("/proc/sys").join(key)).is_ok_and(|text| text.trim() == value)
    };
    let fix = if is("kernel/unprivileged_userns_clone", "0") {
        "set the sysctl kernel.unprivileged_userns_clone to 1"
    } else if is("kernel/apparmor_restrict_unprivileged_userns", "1") {
        "set the sysctl kernel.apparmor_restrict_unprivileged_userns to 0"
    } else if error.raw_os_error() == Some(Errno::ENOSPC as i32) {
        "raise the sysctl user.max_user_namespaces"
    } else {
        "allow user namespaces; in a container, that is its seccomp or security profile"
    };
    bail!(
        "the lab needs root or a user namespace, and cannot create one: {error}\n  \
         fix: run as root with CAP_SYS_ADMIN, CAP_NET_ADMIN and CAP_NET_RAW, or {fix}"
    )
}
