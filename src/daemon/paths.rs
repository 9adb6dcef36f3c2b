//! Where state and the control socket go when the configuration does not say.
//!
//! Network namespaces share the file system, so a daemon in one that `ip netns` has named keeps
//! its files apart under that name, and `show` finds them from the same namespace.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub const SOCKET_VARIABLE: &str = "WAYPOST_SOCKET";

pub fn default_state_dir() -> PathBuf {
    for_this_namespace("/var/lib/waypost")
}

pub fn default_control_socket() -> PathBuf {
    let named = std::env::var_os(SOCKET_VARIABLE).filter(|path| !path.is_empty());
    named.map_or_else(
        || for_this_namespace("/run/waypost").join("control.sock"),
        PathBuf::from,
    )
}

fn for_this_namespace(base: &str) -> PathBuf {
    let base = Path::new(base);
    namespace_name().map_or_else(|| base.into(), |name| base.join("netns").join(name))
}

fn namespace_name() -> Option<std::ffi::OsString> {
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let ours = identity(Path::new("/proc/thread-self/ns/net"))?;
    let named = fs::read_dir("/run/netns").ok()?.flatten();
    let same = named.filter(|entry| identity(&entry.path()) == Some(ours));
    same.map(|entry| entry.file_name()).min()
}
