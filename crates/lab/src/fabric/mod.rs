//! The network between the nodes, in user space, so that it needs no netem.
//!
//! Each uplink is a TUN device, and one thread carries packets between them: it delays and drops
//! them as the links say, and notes what it carried. The moving host's cable runs through the same
//! thread, by TAP devices and with no delay, so that a move happens at one known instant.

mod access;
mod faults;
mod frames;
mod impairment;
mod switch;
mod trace;

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use mio::{Poll, Waker};
use tun_rs::{DeviceBuilder, Layer, SyncDevice};
use waypost_testbed::{Context, Node, Packet, Result, lock, now};

use crate::scenario::{Link, Scenario};
pub use access::{GATEWAY_MAC, HOST_MAC};
use faults::ActiveFaults;
use switch::Switch;
pub use trace::{Control, Data, Port, Stage, Trace};

pub struct Fabric {
    switch: Arc<Mutex<Switch>>,
    stop: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Fabric {
    pub fn start(seed: u64) -> Result<Self> {
        let poll = Poll::new()?;
        let stop = Waker::new(poll.registry(), switch::STOP)?;
        let switch = Arc::new(Mutex::new(Switch::new(poll.registry(), seed)?));
        let shared = switch.clone();
        let thread = thread::Builder::new().name("fabric".into());
        let thread = Some(thread.spawn(move || switch::run(&shared, poll))?);
        Ok(Self {
            switch,
            stop,
            thread,
        })
    }

    pub fn add_uplink(&self, node: &Node, interface: &str, link: Link) -> Result<Port> {
        let device = device(node, interface, DeviceBuilder::new())?;
        lock(&self.switch).add_uplink(device, link)
    }

    /// Adds an Ethernet interface to the access network: the host's first, then each home's.
    pub fn add_access(&self, node: &Node, interface: &str, mac: [u8; 6]) -> Result {
        let builder = DeviceBuilder::new().layer(Layer::L2).mac_addr(mac);
        let device = device(node, interface, builder)?;
        lock(&self.switch).add_access(device)
    }

    /// Packets for `address` leave by `port`, and those for its earlier address are lost, even
    /// if they are already on their way. With `None` the link is dead in both directions.
    pub fn set_address(&self, port: Port, address: Option<IpAddr>) {
        lock(&self.switch).set_address(port, address);
    }

    /// Plugs the host in at `home`, where it announces `address`. `also` keeps an old link.
    pub fn attach(&self, home: usize, also: Option<usize>, address: IpAddr) {
        lock(&self.switch).access.attach(home, also, address);
    }

    /// Puts one host of a crowd at `home`, where it announces itself. Returns when it did.
    pub fn place(&self, address: IpAddr, home: usize) -> Duration {
        let (mut switch, at) = (lock(&self.switch), now());
        switch.access.place(address, home);
        at
    }

    /// Loses the data packets that `port` sends, so that no ETR knows it as a correspondent.
    pub fn mute(&self, port: Port) {
        lock(&self.switch).mute(port);
    }

    pub fn release_old_link(&self) {
        lock(&self.switch).access.release_old_link();
    }

    /// Starts the faults and the trace.
    pub fn begin_move(&self, scenario: &Scenario, map_servers: &[Port]) {
        let mut switch = lock(&self.switch);
        switch.faults = ActiveFaults::new(scenario, map_servers, now());
        switch.trace = Some(Trace::default());
    }

    /// What has been carried since the last call.
    pub fn take_trace(&self) -> Trace {
        let mut switch = lock(&self.switch);
        switch
            .trace
            .as_mut()
            .map(std::mem::take)
            .unwrap_or_default()
    }

    pub fn end_move(&self) {
        let mut switch = lock(&self.switch);
        (switch.faults, switch.trace) = (ActiveFaults::default(), None);
    }

    pub fn start_capture(&self) {
        lock(&self.switch).capture = Some(Vec::new());
    }

    /// Every packet as it entered the fabric, lost or not.
    pub fn take_capture(&self) -> Vec<Packet> {
        lock(&self.switch).capture.take().unwrap_or_default()
    }
}

impl Drop for Fabric {
    fn drop(&mut self) {
        if self.stop.wake().is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
    }
}

fn device(node: &Node, interface: &str, builder: DeviceBuilder) -> Result<SyncDevice> {
    let device = node
        .run(|| builder.name(interface).mtu(1500).build_sync())
        .context(format_args!("{}: cannot create {interface}", node.name()))?;
    device.set_nonblocking(true)?;
    Ok(device)
}
