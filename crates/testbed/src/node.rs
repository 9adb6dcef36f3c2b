//! One network namespace, and running code inside it.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use nix::sched::{CloneFlags, setns, unshare};
use tempfile::TempDir;
use waypost_linux::netlink::Netlink;

use crate::spawner::Spawner;
use crate::{Context, Result, lock};

/// A host or router. Clones are the same node.
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    name: String,
    namespace: File,
    netlink: Mutex<Netlink>,
    directory: PathBuf,
    testbed: Arc<Shared>,
}

/// What the nodes of one testbed have in common.
pub(crate) struct Shared {
    pub binary: PathBuf,
    pub spawner: Spawner,
    pub directory: TempDir,
    pub echo_logs: bool,
}

impl Node {
    pub(crate) fn new(testbed: &Arc<Shared>, name: &str, forwards: bool) -> Result<Self> {
        let doing = format!("cannot create node {name}");
        let (namespace, netlink) = new_namespace().context(&doing)?;
        let directory = testbed.directory.path().join(name);
        fs::create_dir(&directory).context(&doing)?;
        let node = Self(Arc::new(Inner {
            name: name.to_owned(),
            namespace,
            netlink: Mutex::new(netlink),
            directory,
            testbed: testbed.clone(),
        }));
        // A new namespace inherits IPv4 settings from the machine; tests must not depend on those.
        node.set_forwarding("net/ipv4/ip_forward", forwards)?;
        let has_ipv6 = Path::new("/proc/sys/net/ipv6").exists();
        for scope in ["all", "default"] {
            node.sysctl(&format!("net.ipv4.conf.{scope}.rp_filter"), 0)?;
            if has_ipv6 {
                node.sysctl(&format!("net.ipv6.conf.{scope}.accept_dad"), 0)?;
            }
        }
        if has_ipv6 {
            node.set_forwarding("net/ipv6/conf/all/forwarding", forwards)?;
        }
        node.set_up("lo")?;
        Ok(node)
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// A scratch directory of this node's own.
    pub fn directory(&self) -> &Path {
        &self.0.directory
    }

    /// Runs `work` on a thread inside the node. Sockets that it opens stay in the node.
    /// Start programs with [`Node::spawn`] instead, which ties their life to the testbed's.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_new_thread(|| {
            setns(self.namespace(), CloneFlags::CLONE_NEWNET)
                .expect("whoever created a namespace may enter it");
            work()
        })
    }

    /// Sets one of the node's own settings, such as `net.ipv4.conf.all.rp_filter`.
    pub fn sysctl(&self, key: &str, value: impl ToString) -> Result {
        assert!(key.starts_with("net."), "{key} would change the machine");
        let path = Path::new("/proc/sys").join(key.replace('.', "/"));
        let value = value.to_string();
        self.run(|| fs::write(path, value))
            .context(format_args!("{}: cannot set {key}", self.name()))
    }

    /// Writes only to change it: the kernel spins on a machine-wide lock for each such write.
    fn set_forwarding(&self, key: &str, forwards: bool) -> Result {
        let current = self.run(|| fs::read_to_string(Path::new("/proc/sys").join(key)))?;
        if (current.trim() != "0") != forwards {
            self.sysctl(&key.replace('/', "."), u8::from(forwards))?;
        }
        Ok(())
    }

    pub fn namespace(&self) -> BorrowedFd<'_> {
        self.0.namespace.as_fd()
    }

    pub(crate) fn netlink(&self) -> MutexGuard<'_, Netlink> {
        lock(&self.0.netlink)
    }

    pub(crate) fn testbed(&self) -> &Shared {
        &self.0.testbed
    }
}

pub(crate) fn new_namespace() -> io::Result<(File, Netlink)> {
    on_new_thread(|| {
        unshare(CloneFlags::CLONE_NEWNET)?;
        Ok((File::open("/proc/thread-self/ns/net")?, Netlink::open()?))
    })
}

/// Namespaces belong to threads, so the caller's is never changed.
pub fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
