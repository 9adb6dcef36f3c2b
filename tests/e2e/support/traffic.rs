//! Traffic that lasts while the network changes, and what it looks like on the wire.

use std::io::{Read, Write};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use waypost_wire::{CONTROL_PORT, DATA_PORT, DataHeader, Message};

use super::packets::Marks;
use super::{Capture, Datagram, Node, Packet, Result, wait_until};

/// One TCP connection whose ends take turns to send, until it is dropped.
pub struct Conversation {
    turns: Arc<AtomicUsize>,
    thread: JoinHandle<Result>,
}

impl Conversation {
    const MAX_TURNS: usize = 50_000;

    pub fn start(client: &Node, server: &Node, address: IpAddr) -> Result<Self> {
        let (near, far) = client.tcp(server, address)?;
        let turns = Arc::new(AtomicUsize::new(0));
        let counter = Arc::downgrade(&turns);
        let thread = thread::spawn(move || {
            let (mut speaker, mut listener) = (&near, &far);
            for turn in 0..Self::MAX_TURNS {
                let (said, mut heard) = ([turn as u8; 4000], [0; 4000]);
                speaker.write_all(&said)?;
                listener.read_exact(&mut heard)?;
                assert_eq!(heard, said);
                let Some(turns) = counter.upgrade() else {
                    break;
                };
                turns.fetch_add(1, Relaxed);
                std::mem::swap(&mut speaker, &mut listener);
                thread::sleep(Duration::from_millis(2));
            }
            Ok(())
        });
        Ok(Self { turns, thread })
    }

    /// Waits until data has gone both ways since this call.
    pub fn goes_on(&self) -> Result {
        let wanted = self.turns.load(Relaxed) + 4;
        wait_until("the TCP connection to carry on", || {
            assert!(!self.thread.is_finished(), "the TCP connection broke");
            Ok(self.turns.load(Relaxed) >= wanted)
        })
    }
}

pub const GPE_PORT: u16 = 4790;

/// A LISP or VXLAN-GPE data packet.
pub struct Tunnelled {
    pub from: IpAddr,
    pub to: IpAddr,
    pub header: DataHeader,
    pub is_gpe: bool,
    /// The source port of the inner packet, if that is UDP.
    pub flow: Option<u16>,
    pub source_port: u16,
    pub outer: Marks,
    /// Of several that the kernel carries as one packet, this starts with the first.
    pub inner: Vec<u8>,
}

impl Tunnelled {
    pub fn parse(packet: &Packet) -> Option<Self> {
        let outer = packet.udp()?;
        let (header, inner) = outer.payload.split_first_chunk()?;
        // The flags tell data from a probe.
        let is_gpe = outer.destination.port() == GPE_PORT && header[0] == 0x0c;
        (is_gpe || outer.destination.port() == DATA_PORT).then(|| Self {
            is_gpe,
            from: outer.source.ip(),
            to: outer.destination.ip(),
            header: DataHeader::from_bytes(*header),
            flow: Datagram::parse(inner).map(|udp| udp.source.port()),
            source_port: outer.source.port(),
            outer: Marks::of(&packet.bytes),
            inner: inner.to_vec(),
        })
    }

    pub fn all(capture: &Capture) -> Vec<Self> {
        capture.packets().iter().filter_map(Self::parse).collect()
    }

    /// Waits for a matching packet to cross the interface after this call.
    pub fn wait_for(node: &Node, interface: &str, wanted: impl Fn(Self) -> bool) -> Result {
        let capture = Capture::start(node, interface)?;
        capture
            .wait_for(|packet| Self::parse(packet).is_some_and(&wanted))
            .map(drop)
    }
}

/// The control messages that were captured, each with its source and destination.
pub fn control_messages(capture: &Capture) -> Vec<(IpAddr, IpAddr, Message)> {
    let decode = |packet: &Packet| {
        let udp = packet
            .udp()
            .filter(|udp| udp.destination.port() == CONTROL_PORT)?;
        Some((
            udp.source.ip(),
            udp.destination.ip(),
            Message::decode(udp.payload).ok()?,
        ))
    };
    capture.packets().iter().filter_map(decode).collect()
}

/// Silently drops the packets at a netfilter `hook` that match any of `matches`, until [`unblock`].
pub fn block(node: &Node, hook: &str, matches: &[&str]) -> Result {
    let mut script = format!(
        "nft add table inet block ; add chain inet block drops {{ type filter hook {hook} priority 0 ; }}"
    );
    for condition in matches {
        script += &format!(" ; add rule inet block drops {condition} drop");
    }
    node.exec(&script).map(drop)
}

pub fn unblock(node: &Node) -> Result {
    node.exec("nft delete table inet block").map(drop)
}
