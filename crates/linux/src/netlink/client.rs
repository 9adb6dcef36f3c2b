//! Blocking requests to the kernel, which answers them before `send` returns.

use std::io;
use std::time::{Duration, Instant};

use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::LinkMessage;
use rtnetlink::sys::{
    Socket,
    protocols::{NETLINK_NETFILTER, NETLINK_ROUTE},
};

use super::message::{Message, body_of, messages, with_header};

/// The most that the kernel puts into one datagram.
pub(super) const DATAGRAM_BYTES: usize = 32 << 10;
/// How long a dump is repeated while changes keep interrupting it.
const REPEAT_FOR: Duration = Duration::from_secs(2);

/// Talks to the network namespace of the thread that opened it.
pub struct Netlink {
    socket: Socket,
    port: u32,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Self::open_protocol(NETLINK_ROUTE)
    }

    pub(crate) fn open_netfilter() -> io::Result<Self> {
        Self::open_protocol(NETLINK_NETFILTER)
    }

    fn open_protocol(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        let port = socket.bind_auto()?.port_number();
        // Has the kernel filter dumps (Linux 4.20). Callers filter too, for older ones.
        let _ = socket.set_netlink_get_strict_chk(true);
        Ok(Self {
            socket,
            port,
            sequence: 0,
            buffer: Vec::with_capacity(DATAGRAM_BYTES),
        })
    }

    /// Identifies this socket in the notifications that its requests cause.
    pub fn port(&self) -> u32 {
        self.port
    }

    pub fn request(&mut self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.request_bytes(message.message_type(), flags, &body_of(&message))
    }

    /// Gives `each` the entries of one consistent dump.
    pub fn dump(
        &mut self,
        message: RouteNetlinkMessage,
        each: impl FnMut(RouteNetlinkMessage),
    ) -> io::Result<()> {
        let dump = self.dump_bytes(message.message_type(), &body_of(&message))?;
        messages(&dump).filter_map(parse).for_each(each);
        Ok(())
    }

    /// Gives `each` the answers to a request whose `flags` ask for an acknowledgement.
    pub fn exchange(
        &mut self,
        message: RouteNetlinkMessage,
        flags: u16,
        mut each: impl FnMut(RouteNetlinkMessage),
    ) -> io::Result<()> {
        self.exchange_bytes(
            message.message_type(),
            flags,
            &body_of(&message),
            |answer| parse(answer).into_iter().for_each(&mut each),
        )
    }

    /// The kernel announces that a link or an address has gone before it removes the routes that
    /// depended on it, and a dump of routes does not wait for that. A question about a link does.
    pub(crate) fn wait_for_changes_under_way(&mut self) -> io::Result<()> {
        let mut loopback = LinkMessage::default();
        loopback.header.index = 1;
        self.request(RouteNetlinkMessage::GetLink(loopback), 0)
    }

    pub(crate) fn request_bytes(&mut self, kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
        self.exchange_bytes(kind, flags | NLM_F_ACK, body, |_| ())
    }

    /// The messages of one consistent dump, end to end. Parsing them afterwards keeps the dump
    /// short, and so less likely to be interrupted.
    pub(crate) fn dump_bytes(&mut self, kind: u16, body: &[u8]) -> io::Result<Vec<u8>> {
        let began = Instant::now();
        loop {
            let mut dump = Vec::new();
            match self.exchange_bytes(kind, NLM_F_DUMP, body, |entry| {
                dump.extend_from_slice(entry.bytes);
                dump.resize(dump.len().next_multiple_of(4), 0);
            }) {
                Err(error)
                    if error.kind() == io::ErrorKind::Interrupted
                        && began.elapsed() < REPEAT_FOR => {}
                result => return result.map(|()| dump),
            }
        }
    }

    pub(crate) fn exchange_bytes(
        &mut self,
        kind: u16,
        flags: u16,
        body: &[u8],
        each: impl FnMut(Message),
    ) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let request = with_header(kind, NLM_F_REQUEST | flags, self.sequence, body);
        self.send_and_receive(&request, each)
    }

    /// Sends messages, each a type, flags and a body, in one datagram. Exactly one of them must ask
    /// for an acknowledgement.
    pub(crate) fn request_batch(&mut self, batch: &[(u16, u16, Vec<u8>)]) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let request: Vec<u8> = batch
            .iter()
            .flat_map(|(kind, flags, body)| {
                with_header(*kind, NLM_F_REQUEST | flags, self.sequence, body)
            })
            .collect();
        self.send_and_receive(&request, |_| ())
    }

    fn send_and_receive(
        &mut self,
        request: &[u8],
        mut each: impl FnMut(Message),
    ) -> io::Result<()> {
        self.socket.send(request, 0)?;
        let mut interrupted = false;
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, 0) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                received => received?,
            };
            for answer in messages(&self.buffer).filter(|answer| answer.sequence == self.sequence) {
                interrupted |= answer.is_interrupted();
                match answer.result() {
                    Some(Ok(())) if interrupted => return Err(io::ErrorKind::Interrupted.into()),
                    Some(result) => return result,
                    None => each(answer),
                }
            }
        }
    }
}

fn parse(message: Message) -> Option<RouteNetlinkMessage> {
    let parsed = NetlinkMessage::deserialize(message.bytes)
        .inspect_err(|error| tracing::warn!(%error, "skipped an unreadable netlink message"));
    match parsed.ok()?.payload {
        NetlinkPayload::InnerMessage(message) => Some(message),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::message::put;

    /// The kernel reports this in the message that ends the dump, and not as an error message.
    #[test]
    fn a_dump_that_ends_in_an_error_fails() {
        let mut body = vec![libc::AF_INET as u8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        put(&mut body, libc::RTA_TABLE, &0xfeed_f00d_u32.to_ne_bytes());
        let dump = Netlink::open()
            .unwrap()
            .dump_bytes(libc::RTM_GETROUTE, &body);
        assert_eq!(dump.unwrap_err().kind(), io::ErrorKind::NotFound);
    }
}
