//! Blocking rtnetlink requests to the namespace in which the socket was opened.

use std::io;
use std::sync::Mutex;

use rtnetlink::packet_core::{NLM_F_ACK, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::sys::{Socket, protocols::NETLINK_ROUTE};

use super::lock;

pub(super) struct Netlink(Mutex<Socket>);

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Ok(Self(Mutex::new(Socket::new(NETLINK_ROUTE)?)))
    }

    /// Returns once the kernel has acknowledged the request, with its answer if it gave one.
    pub fn request(
        &self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Option<RouteNetlinkMessage>> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | NLM_F_ACK | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);

        let socket = lock(&self.0);
        socket.send(&bytes, 0)?;
        let mut answer = Ok(None);
        loop {
            let (bytes, _) = socket.recv_from_full()?;
            match NetlinkMessage::deserialize(&bytes).map(|message| message.payload) {
                Ok(NetlinkPayload::Error(error)) if error.code.is_some() => {
                    return Err(error.to_io());
                }
                Ok(NetlinkPayload::InnerMessage(inner)) => answer = Ok(Some(inner)),
                Ok(_) => return answer,
                Err(error) => answer = Err(io::Error::other(error.to_string())),
            }
        }
    }
}
