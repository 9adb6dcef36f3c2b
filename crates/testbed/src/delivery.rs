//! The usual ways to prove that a path is open or closed.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use crate::{Context, Node, Result, bail, parse};

/// A prime, so that a misplaced segment never lines up with the pattern.
const PATTERN_LENGTH: usize = 65_521;

/// Sends exactly one datagram to `address` in `peer` and one back; losing either is an error.
pub fn ping(sender: &Node, peer: &Node, address: impl ToString) -> Result {
    let address = parse(address)?;
    let (near, far) = (sender.udp(any_like(address), 0)?, peer.udp(address, 0)?);
    let doing = format!("ping from {} to {address}", sender.name());
    near.send_to(b"ping", far.local_addr()?).context(&doing)?;
    let (_, source) = far.recv_from(&mut [0; 4]).context(&doing)?;
    far.send_to(b"pong", source).context(&doing)?;
    near.recv(&mut [0; 4])
        .context(format!("reply to {doing}"))?;
    Ok(())
}

/// Whether one datagram gets to `address` in `peer` within `limit`. A datagram may be merely
/// late, so use [`Blocked`] to show that a path is closed.
pub fn reaches(
    sender: &Node,
    peer: &Node,
    address: impl ToString,
    limit: Duration,
) -> Result<bool> {
    let address = parse(address)?;
    let (near, far) = (sender.udp(any_like(address), 0)?, peer.udp(address, 0)?);
    far.set_read_timeout(Some(limit))?;
    if near.send_to(b"ping", far.local_addr()?).is_err() {
        return Ok(false);
    }
    match far.recv(&mut [0; 4]) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
        outcome => Ok(outcome.map(|_| true)?),
    }
}

/// Sends `bytes` over TCP to `address` in `peer`, checks every one, and returns the time taken.
pub fn transfer(
    sender: &Node,
    peer: &Node,
    address: impl ToString,
    bytes: usize,
) -> Result<Duration> {
    let (mut near, mut far) = sender.tcp(peer, address)?;
    let pattern: Vec<u8> = (0..PATTERN_LENGTH).map(|at| (at ^ at >> 8) as u8).collect();
    let chunks = || {
        let starts = (0..bytes).step_by(PATTERN_LENGTH);
        starts.map(|start| &pattern[..PATTERN_LENGTH.min(bytes - start)])
    };
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(move || chunks().try_for_each(|chunk| near.write_all(chunk)));
        let mut buffer = vec![0; PATTERN_LENGTH];
        for (number, expected) in chunks().enumerate() {
            let (received, offset) = (&mut buffer[..expected.len()], number * PATTERN_LENGTH);
            far.read_exact(received)
                .context(format_args!("the transfer stalled after {offset} bytes"))?;
            if received != expected {
                bail!("the transfer was corrupted after {offset} bytes");
            }
        }
        Ok(start.elapsed())
    })
}

/// The socket to which [`Blocked::send`] has sent.
#[must_use = "only `confirm` shows that the datagram did not arrive"]
pub struct Blocked(UdpSocket);

impl Blocked {
    pub const PAYLOAD: &[u8] = b"blocked";

    /// Sends one datagram to `address` in `peer` that is not to arrive.
    pub fn send(sender: &Node, peer: &Node, address: impl ToString) -> Result<Self> {
        let address = parse(address)?;
        let sink = peer.udp(address, 0)?;
        sender
            .udp(any_like(address), 0)?
            .send_to(Self::PAYLOAD, sink.local_addr()?)?;
        Ok(Self(sink))
    }

    /// Sends a marker from `sender`, and fails unless that is the first datagram to arrive. The
    /// marker has to follow the blocked datagram over the rest of its path.
    pub fn confirm(self, sender: &Node) -> Result {
        let target = self.0.local_addr()?;
        sender
            .udp(any_like(target.ip()), 0)?
            .send_to(b"marker", target)?;
        let mut first = [0; 16];
        let length = self
            .0
            .recv(&mut first)
            .context("the marker did not arrive")?;
        if &first[..length] == Self::PAYLOAD {
            bail!("a datagram reached {target}, which it should not have");
        }
        Ok(())
    }
}

/// The wildcard address of the same family.
pub fn any_like(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}
