//! `sendmmsg` and `recvmmsg`.
//!
//! The kernel's view of each batch is built and used within one call, so its pointers never
//! outlive the borrows that they were taken from.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use libc::{c_int, iovec, mmsghdr};
use socket2::SockAddr;

use super::check;

const WORD: usize = size_of::<usize>();
/// `struct cmsghdr`: a length, a level and a type.
const ANCILLARY_HEADER: usize = WORD + 2 * size_of::<c_int>();

/// Control messages (`cmsg(3)`), with room for the four that a datagram needs at most.
#[derive(Clone)]
#[repr(C, align(8))]
pub struct Ancillary {
    bytes: [u8; 128],
    length: usize,
}

impl Ancillary {
    pub const EMPTY: Self = Self {
        bytes: [0; 128],
        length: 0,
    };

    pub fn push(&mut self, level: c_int, kind: c_int, data: &[u8]) {
        let length = ANCILLARY_HEADER + data.len();
        let message = &mut self.bytes[self.length..][..length];
        message[..WORD].copy_from_slice(&length.to_ne_bytes());
        message[WORD..][..4].copy_from_slice(&level.to_ne_bytes());
        message[WORD + 4..][..4].copy_from_slice(&kind.to_ne_bytes());
        message[ANCILLARY_HEADER..].copy_from_slice(data);
        self.length += length.next_multiple_of(WORD);
    }

    /// The level, type and data of each message.
    pub fn iter(&self) -> impl Iterator<Item = (c_int, c_int, &[u8])> {
        let mut rest = &self.bytes[..self.length];
        std::iter::from_fn(move || {
            let length = usize::from_ne_bytes(*rest.first_chunk()?);
            let (level, message) = rest.get(WORD..length)?.split_first_chunk()?;
            let (kind, data) = message.split_first_chunk()?;
            rest = rest
                .get(length.next_multiple_of(WORD)..)
                .unwrap_or_default();
            Some((
                c_int::from_ne_bytes(*level),
                c_int::from_ne_bytes(*kind),
                data,
            ))
        })
    }
}

/// One message to send: its payload is its pieces, end to end.
pub struct Message<I> {
    pub destination: SockAddr,
    pub ancillary: Ancillary,
    pub pieces: I,
}

/// Reusable room for sending. It allocates only when given more than it was made for.
pub struct Sender {
    headers: Vec<mmsghdr>,
    envelopes: Vec<(SockAddr, Ancillary, usize)>,
    pieces: Vec<iovec>,
}

impl Sender {
    pub fn new(pieces: usize) -> Self {
        Self {
            headers: Vec::with_capacity(pieces),
            envelopes: Vec::with_capacity(pieces),
            pieces: Vec::with_capacity(pieces),
        }
    }

    /// Returns how many messages were sent. An error is that of the first.
    pub fn send<'a, I: Iterator<Item = &'a [u8]>>(
        &mut self,
        socket: &impl AsRawFd,
        messages: impl Iterator<Item = Message<I>>,
    ) -> io::Result<usize> {
        self.headers.clear();
        self.envelopes.clear();
        self.pieces.clear();
        for message in messages {
            self.pieces.extend(message.pieces.map(|piece| iovec {
                iov_base: piece.as_ptr().cast_mut().cast(),
                iov_len: piece.len(),
            }));
            self.envelopes
                .push((message.destination, message.ancillary, self.pieces.len()));
        }
        let (pieces, mut start) = (self.pieces.as_mut_ptr(), 0);
        for (destination, ancillary, end) in &self.envelopes {
            let mut header = empty_header();
            header.msg_hdr.msg_name = destination.as_ptr().cast_mut().cast();
            header.msg_hdr.msg_namelen = destination.len();
            header.msg_hdr.msg_control = ancillary.bytes.as_ptr().cast_mut().cast();
            header.msg_hdr.msg_controllen = ancillary.length as _;
            header.msg_hdr.msg_iov = pieces.wrapping_add(start);
            header.msg_hdr.msg_iovlen = (end - start) as _;
            self.headers.push(header);
            start = *end;
        }
        let (headers, count) = (self.headers.as_mut_ptr(), self.headers.len() as _);
        // SAFETY: the headers point into `envelopes` and `pieces`, which have not changed since,
        // and the pieces into slices borrowed for this call. The kernel writes only the headers.
        check(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers, count, 0) })
    }
}

/// Reusable room for receiving.
pub struct Receiver {
    slots: Vec<Slot>,
    headers: Vec<mmsghdr>,
}

#[repr(C, align(8))]
struct Slot {
    /// A `sockaddr_in` or `sockaddr_in6`.
    name: [u8; size_of::<libc::sockaddr_in6>()],
    ancillary: Ancillary,
    piece: iovec,
    buffer: Vec<u8>,
}

pub struct Datagram<'a> {
    pub from: IpAddr,
    pub ancillary: &'a Ancillary,
    /// It may be exchanged for another buffer of the same capacity.
    pub payload: &'a mut Vec<u8>,
}

impl Receiver {
    /// The capacity of each buffer has to hold any UDP payload.
    pub fn new(buffers: impl Iterator<Item = Vec<u8>>) -> Self {
        let slot = |buffer| Slot {
            name: [0; _],
            ancillary: Ancillary::EMPTY,
            piece: iovec {
                iov_base: std::ptr::null_mut(),
                iov_len: 0,
            },
            buffer,
        };
        let slots: Vec<_> = buffers.map(slot).collect();
        let headers = Vec::with_capacity(slots.len());
        Self { slots, headers }
    }

    /// Takes the datagrams that wait at a non-blocking socket, at most one for each buffer.
    pub fn receive(
        &mut self,
        socket: &impl AsRawFd,
    ) -> io::Result<impl ExactSizeIterator<Item = Datagram<'_>>> {
        self.headers.clear();
        for slot in &mut self.slots {
            slot.piece.iov_base = slot.buffer.as_mut_ptr().cast();
            slot.piece.iov_len = slot.buffer.capacity();
            let mut header = empty_header();
            header.msg_hdr.msg_namelen = slot.name.len() as _;
            header.msg_hdr.msg_name = slot.name.as_mut_ptr().cast();
            header.msg_hdr.msg_controllen = slot.ancillary.bytes.len() as _;
            header.msg_hdr.msg_control = slot.ancillary.bytes.as_mut_ptr().cast();
            header.msg_hdr.msg_iov = &raw mut slot.piece;
            header.msg_hdr.msg_iovlen = 1;
            self.headers.push(header);
        }
        let (headers, count) = (self.headers.as_mut_ptr(), self.headers.len() as _);
        let no_timeout = std::ptr::null_mut();
        // SAFETY: each header points to its own slot and that slot's buffer, and states their true
        // sizes. All are plain bytes that `self` lends exclusively for this call.
        let received = unsafe { libc::recvmmsg(socket.as_raw_fd(), headers, count, 0, no_timeout) };
        let headers = &self.headers[..check(received)?];
        Ok(headers.iter().zip(&mut self.slots).map(|(header, slot)| {
            slot.ancillary.length = header.msg_hdr.msg_controllen as _;
            // SAFETY: the kernel has written this many bytes, and no more than the capacity.
            unsafe { slot.buffer.set_len(header.msg_len as usize) };
            Datagram {
                from: slot.source(),
                ancillary: &slot.ancillary,
                payload: &mut slot.buffer,
            }
        }))
    }
}

impl Slot {
    fn source(&self) -> IpAddr {
        let name = &self.name;
        if c_int::from(u16::from_ne_bytes([name[0], name[1]])) == libc::AF_INET {
            [name[4], name[5], name[6], name[7]].into()
        } else {
            std::array::from_fn::<u8, 16, _>(|index| name[8 + index]).into()
        }
    }
}

fn empty_header() -> mmsghdr {
    // SAFETY: `mmsghdr` holds only integers and raw pointers, for which zero is a value.
    unsafe { std::mem::zeroed() }
}
