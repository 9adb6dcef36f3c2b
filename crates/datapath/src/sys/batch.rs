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

/// Reusable room for receiving. Only the pages that datagrams reach become resident.
pub struct Receiver {
    buffer: Vec<u8>,
    slots: Vec<Slot>,
    headers: Vec<mmsghdr>,
}

#[repr(C, align(8))]
struct Slot {
    /// A `sockaddr_in` or `sockaddr_in6`.
    name: [u8; size_of::<libc::sockaddr_in6>()],
    ancillary: Ancillary,
    piece: iovec,
}

pub struct Datagram<'a> {
    pub from: IpAddr,
    pub ancillary: &'a Ancillary,
    pub payload: &'a mut [u8],
}

impl Receiver {
    /// Holds any UDP payload. The excess spreads the slots over the CPU's cache sets.
    const STRIDE: usize = (1 << 16) + 192;

    pub fn new(capacity: usize) -> Self {
        let piece = iovec {
            iov_base: std::ptr::null_mut(),
            iov_len: Self::STRIDE,
        };
        let slot = |_| Slot {
            name: [0; _],
            ancillary: Ancillary::EMPTY,
            piece,
        };
        Self {
            buffer: vec![0; capacity * Self::STRIDE],
            slots: (0..capacity).map(slot).collect(),
            headers: Vec::with_capacity(capacity),
        }
    }

    /// Takes up to `limit` of the datagrams that wait at a non-blocking socket.
    pub fn receive(
        &mut self,
        socket: &impl AsRawFd,
        limit: usize,
    ) -> io::Result<impl ExactSizeIterator<Item = Datagram<'_>>> {
        self.headers.clear();
        let rooms = self.buffer.chunks_exact_mut(Self::STRIDE);
        for (slot, room) in self.slots.iter_mut().zip(rooms).take(limit) {
            slot.piece.iov_base = room.as_mut_ptr().cast();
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
        // SAFETY: each header points to its own slot and its own part of the buffer, and states
        // their true sizes. All are plain bytes that `self` lends exclusively for this call.
        let received = unsafe { libc::recvmmsg(socket.as_raw_fd(), headers, count, 0, no_timeout) };
        let headers = &self.headers[..check(received)?];
        let rooms = self
            .slots
            .iter_mut()
            .zip(self.buffer.chunks_exact_mut(Self::STRIDE));
        Ok(headers.iter().zip(rooms).map(|(header, (slot, room))| {
            slot.ancillary.length = header.msg_hdr.msg_controllen as _;
            let payload = &mut room[..header.msg_len as usize];
            Datagram {
                from: slot.source(),
                ancillary: &slot.ancillary,
                payload,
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
