//! Netlink messages and their attributes, as bytes.

use std::io;
use std::net::IpAddr;

use rtnetlink::packet_core::{NLM_F_DUMP_INTR, NLMSG_DONE, NLMSG_ERROR, NetlinkSerializable};
use rtnetlink::packet_route::RouteNetlinkMessage;

const HEADER_BYTES: usize = 16;

#[derive(Clone, Copy)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub sequence: u32,
    /// The socket whose request this answers, or caused it.
    pub port: u32,
    /// All of it, with the header.
    pub bytes: &'a [u8],
}

impl<'a> Message<'a> {
    pub fn body(self) -> &'a [u8] {
        &self.bytes[HEADER_BYTES..]
    }

    /// The result of the request, if this message ends the answer. A dump that fails half way
    /// ends like any other, but with an error code.
    pub fn result(self) -> Option<io::Result<()>> {
        let code = || {
            self.body()
                .first_chunk()
                .map_or(0, |code| i32::from_ne_bytes(*code))
        };
        match self.kind {
            NLMSG_ERROR | NLMSG_DONE if code() < 0 => {
                Some(Err(io::Error::from_raw_os_error(-code())))
            }
            NLMSG_ERROR | NLMSG_DONE => Some(Ok(())),
            _ => None,
        }
    }

    /// Whether the table changed during the dump, which may therefore have skipped entries.
    pub fn is_interrupted(self) -> bool {
        self.flags & NLM_F_DUMP_INTR != 0
    }
}

pub fn messages(mut datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let length = number(datagram)? as usize;
        let bytes = take(&mut datagram, length, HEADER_BYTES)?;
        Some(Message {
            kind: u16::from_ne_bytes([bytes[4], bytes[5]]),
            flags: u16::from_ne_bytes([bytes[6], bytes[7]]),
            sequence: number(&bytes[8..])?,
            port: number(&bytes[12..])?,
            bytes,
        })
    })
}

/// The type and the value of each attribute.
pub fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    records(bytes, 4).map(|bytes| {
        let kind = u16::from_ne_bytes([bytes[2], bytes[3]]);
        (kind & libc::NLA_TYPE_MASK as u16, &bytes[4..])
    })
}

/// Splits a list whose items start with a 16-bit length, and have a header of this many bytes.
pub fn records(mut bytes: &[u8], header: usize) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let length = u16::from_ne_bytes(*bytes.first_chunk()?);
        take(&mut bytes, length.into(), header)
    })
}

fn take<'a>(bytes: &mut &'a [u8], length: usize, header: usize) -> Option<&'a [u8]> {
    let item = bytes.get(..length).filter(|_| length >= header)?;
    *bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some(item)
}

pub fn number(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

pub fn address(value: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from))
        .ok()
}

/// The kernel's names are bytes, and need not be UTF-8.
pub fn text(value: &[u8]) -> String {
    let name = value.split(|&byte| byte == 0).next().unwrap_or_default();
    String::from_utf8_lossy(name).into_owned()
}

pub fn put(body: &mut Vec<u8>, kind: u16, value: &[u8]) {
    body.extend((4 + value.len() as u16).to_ne_bytes());
    body.extend(kind.to_ne_bytes());
    body.extend(value);
    body.resize(body.len().next_multiple_of(4), 0);
}

pub fn put_address(body: &mut Vec<u8>, kind: u16, address: IpAddr) {
    put(body, kind, &octets(address));
}

pub fn body_of(message: &RouteNetlinkMessage) -> Vec<u8> {
    let mut body = vec![0; message.buffer_len()];
    message.serialize(&mut body);
    body
}

pub fn with_header(kind: u16, flags: u16, sequence: u32, body: &[u8]) -> Vec<u8> {
    let length = ((HEADER_BYTES + body.len()) as u32).to_ne_bytes();
    let (kind, flags) = (kind.to_ne_bytes(), flags.to_ne_bytes());
    [
        &length[..],
        &kind,
        &flags,
        &sequence.to_ne_bytes(),
        &[0; 4],
        body,
    ]
    .concat()
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}
