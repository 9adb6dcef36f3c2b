//! Where NAT traversal mixes the two ports: a NAT lets in only what answers the xTR's messages
//! from its data port to the relay's control port.

use std::net::IpAddr;

use socket2::Socket;

type OnControlMessage = Box<dyn Fn(IpAddr, &[u8]) + Send + Sync>;

/// What the control task lends to the forwarding threads.
pub struct ControlPlane {
    /// The control port in IPv4 and in IPv6, from which a relay sends data packets.
    pub sockets: [Option<Socket>; 2],
    /// Takes a control message that came to the data port, and its source. It must not block.
    pub on_message: OnControlMessage,
}
