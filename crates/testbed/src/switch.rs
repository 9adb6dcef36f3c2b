//! A bridge that nodes are plugged into.

use rtnetlink::LinkBridge;

use crate::{Node, Result};

/// An Ethernet segment.
#[derive(Clone)]
pub struct Switch {
    /// Holds the bridge, `bridge`, and its ports.
    pub node: Node,
}

impl Switch {
    pub(crate) fn new(node: Node) -> Result<Self> {
        node.links()
            .add_link(LinkBridge::new("bridge").mcast_snooping(false).up().build())?;
        Ok(Self { node })
    }

    /// Plugs `node` in by a new interface `wan` with this address. Returns the switch's port.
    pub fn join(&self, node: &Node, address: impl ToString) -> Result<String> {
        let port = self.plug(node, "wan")?;
        node.links().add_address("wan", address).map(|()| port)
    }

    /// Gives `node` a new interface on this segment. Returns the name of the switch's port.
    pub fn plug(&self, node: &Node, interface: &str) -> Result<String> {
        let port = (0..)
            .map(|number| format!("port{number}"))
            .find(|port| self.node.links().index(port).is_err())
            .expect("the range is endless");
        node.connect(interface, &self.node, &port)?;
        let bridge = self.node.links().index("bridge")?;
        self.node
            .links()
            .set_link(&port, |link| link.controller(bridge))?;
        self.node.links().wait_running("bridge")?;
        Ok(port)
    }
}
