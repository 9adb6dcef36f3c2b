//! One network namespace, and the sockets and programs inside it.

use std::fs::{self, File};
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::Arc;
use std::thread;

use ipnet::IpNet;
use nix::sched::{CloneFlags, setns, unshare};
use waypost_linux::netlink::Netlink;

use crate::process::{Programs, stdout_of};
use crate::{Context, Links, PATIENCE, Process, Result, parse};

/// A host or router. Clones are the same node.
#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    name: String,
    namespace: File,
    links: Links,
    directory: PathBuf,
    programs: Arc<Programs>,
}

impl Node {
    pub(crate) fn new(programs: &Arc<Programs>, name: &str, forwards: bool) -> Result<Self> {
        let doing = format!("cannot create node {name}");
        let (namespace, netlink) = new_namespace().context(&doing)?;
        let directory = programs.directory.path().join(name);
        fs::create_dir(&directory).context(&doing)?;
        let node = Self(Arc::new(Inner {
            name: name.to_owned(),
            namespace,
            links: Links::new(name, netlink),
            directory,
            programs: programs.clone(),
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
        node.links().set_up("lo")?;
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

    pub fn links(&self) -> &Links {
        &self.0.links
    }

    /// Joins two nodes by a veth pair, and returns when it carries packets.
    pub fn connect(&self, interface: &str, peer: &Node, peer_interface: &str) -> Result {
        let (near, far) = (self.links(), peer.links());
        near.add_veth(interface, peer.namespace(), peer_interface)?;
        near.set_up(interface)?;
        far.set_up(peer_interface)?;
        near.wait_running(interface)?;
        far.wait_running(peer_interface)
    }

    /// Puts this host behind `router`: its `eth0` gets `address`, and a default route to `gateway`
    /// on the router's new `interface`.
    pub fn connect_behind(
        &self,
        router: &Node,
        interface: &str,
        gateway: IpNet,
        address: IpNet,
    ) -> Result {
        self.connect("eth0", router, interface)?;
        router.links().add_address(interface, gateway)?;
        self.links().add_address("eth0", address)?;
        self.links().add_route("default", gateway.addr())
    }

    /// A bound UDP socket whose reads give up after [`PATIENCE`]. Port 0 picks a free one.
    pub fn udp(&self, address: impl ToString, port: u16) -> Result<UdpSocket> {
        let address = SocketAddr::new(parse(address)?, port);
        let socket = self
            .run(|| UdpSocket::bind(address))
            .context(format_args!("{}: cannot bind {address}", self.name()))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(socket)
    }

    /// Both ends of a TCP connection to `address` in `server`: this node's, then the server's.
    pub fn tcp(&self, server: &Node, address: impl ToString) -> Result<(TcpStream, TcpStream)> {
        let address: IpAddr = parse(address)?;
        let listener = server.run(|| TcpListener::bind((address, 0)))?;
        let target = listener.local_addr()?;
        let near = self
            .run(|| TcpStream::connect_timeout(&target, PATIENCE))
            .context(format_args!("{}: cannot connect to {target}", self.name()))?;
        // `accept` obeys the receive timeout too.
        socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
        let (far, _) = listener.accept()?;
        for stream in [&near, &far] {
            stream.set_read_timeout(Some(PATIENCE))?;
            stream.set_write_timeout(Some(PATIENCE))?;
        }
        Ok((near, far))
    }

    /// Runs a command line to its end and returns what it printed; failure is an error.
    /// The line is split at spaces, and no shell reads it.
    pub fn exec(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words);
        stdout_of(self.output(command)?).context(format_args!("{}: {line}", self.name()))
    }

    /// Runs a command to its end, whatever its status.
    pub fn output(&self, command: Command) -> Result<Output> {
        self.spawn(command)?.into_output()
    }

    /// Starts a command in the background.
    pub fn spawn(&self, command: Command) -> Result<Process> {
        (self.0.programs).spawn(self.name(), self.namespace(), command)
    }

    /// The `waypost` binary with these arguments, for [`Node::output`] or [`Node::spawn`].
    pub fn waypost(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.0.programs.binary);
        command.args(arguments).env_remove("NOTIFY_SOCKET");
        command
    }

    /// Writes the node's configuration file, adding `state-dir` and `control-socket` if absent.
    pub fn write_config(&self, config: &str) -> Result<PathBuf> {
        let mut text = String::new();
        for (key, path) in [
            ("state-dir", self.state_dir()),
            ("control-socket", self.control_socket()),
        ] {
            if !config.lines().any(|line| line.trim().starts_with(key)) {
                text += &format!("{key} = {path:?}\n");
            }
        }
        fs::write(self.config_path(), text + config)?;
        Ok(self.config_path())
    }

    pub fn config_path(&self) -> PathBuf {
        self.directory().join("waypost.toml")
    }

    pub fn state_dir(&self) -> PathBuf {
        self.directory().join("state")
    }

    pub fn control_socket(&self) -> PathBuf {
        self.directory().join("control.sock")
    }

    /// `waypost run` on the node's configuration file.
    pub fn run_command(&self) -> Command {
        let mut command = self.waypost(&["run", "--config"]);
        command.arg(self.config_path());
        command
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
