//! The owner of a network, which makes its nodes.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::node::{self, Node};
use crate::process::Programs;
use crate::switch::Switch;
use crate::{Context, Result};

/// Makes nodes. Its files and processes last until it and all of its nodes are dropped.
#[derive(Clone)]
pub struct Testbed(Arc<Programs>);

impl Testbed {
    /// `binary` is the `waypost` program that the nodes run.
    pub fn new(binary: impl Into<PathBuf>) -> Result<Self> {
        Self::create(binary.into(), &std::env::temp_dir(), false)
    }

    /// Also prints the end of each process's log when it is dropped, which the test harness shows
    /// only for a test that failed.
    pub fn for_test(binary: impl Into<PathBuf>) -> Result<Self> {
        Self::create(binary.into(), &std::env::temp_dir(), true)
    }

    /// Keeps its files in a new directory `under` this one.
    pub fn create(binary: PathBuf, under: &Path, echo_logs: bool) -> Result<Self> {
        let directory = tempfile::Builder::new()
            .prefix("waypost-")
            .tempdir_in(under)
            .context(format_args!("cannot write in {}", under.display()))?;
        Ok(Self(Arc::new(Programs::new(binary, directory, echo_logs))))
    }

    /// Says what is missing, if this process cannot build testbeds as it is.
    pub fn check_privilege() -> Result {
        node::new_namespace().context("cannot create a network namespace")?;
        std::fs::File::options()
            .read(true)
            .write(true)
            .open("/dev/net/tun")
            .context("cannot open /dev/net/tun")?;
        Ok(())
    }

    /// A node that does not forward.
    pub fn host(&self, name: &str) -> Result<Node> {
        Node::new(&self.0, name, false)
    }

    /// A node that forwards IPv4 and IPv6.
    pub fn router(&self, name: &str) -> Result<Node> {
        Node::new(&self.0, name, true)
    }

    /// A bridge in a node of its own.
    pub fn switch(&self, name: &str) -> Result<Switch> {
        Switch::new(self.host(name)?)
    }
}
