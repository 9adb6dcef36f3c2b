//! Info-Request and Info-Reply (§4.1, §4.2), and the NAT-Traversal LCAF (RFC 8060 §4.4).

use std::net::{IpAddr, SocketAddr};

use crate::auth::encode_signed;
use crate::header::{Header, INFO, bit, flag};
use crate::reader::Reader;
use crate::{Address, Auth, CONTROL_PORT, DecodeError, Key, MacLength, Message, Nonce, Prefix};

const REPLY: u32 = bit(4);
const AFI_LCAF: u16 = 16387;
const LCAF_NAT_TRAVERSAL: u8 = 7;
const LCAF: &str = "NAT-Traversal LCAF";

/// Asks, or tells, from which address and port a router's packets arrive.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Info {
    pub nonce: Nonce,
    /// How long the list of relays holds.
    pub ttl_minutes: u32,
    /// Names the site whose key signs the message.
    pub prefix: Prefix,
    /// Present in an Info-Reply.
    pub answer: Option<NatInfo>,
}

/// A router as it is seen from outside its NAT.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NatInfo {
    pub public: SocketAddr,
    /// Who sees it so.
    pub seen_by: IpAddr,
    /// Reading and writing keep the first [`Self::MAX_RELAYS`].
    pub relays: Vec<IpAddr>,
}

impl Info {
    /// A request is padded with zeros to the size of a reply that lists `relays` relays, so that
    /// a forged source address gains its sender nothing. Both are taken to be in the family of `to`.
    pub fn encode_request(
        &self,
        key: Option<(&Key, MacLength)>,
        to: IpAddr,
        relays: usize,
    ) -> Vec<u8> {
        let largest = NatInfo {
            public: SocketAddr::new(to, 0),
            seen_by: to,
            relays: vec![to; relays],
        };
        self.encode_padded(key, largest.encode().len())
    }

    pub fn encode(&self, key: Option<(&Key, MacLength)>) -> Vec<u8> {
        self.encode_padded(key, Address::None.encoded_len())
    }

    /// A request's last field is AFI 0, which is the first two of its `zeros`.
    fn encode_padded(&self, key: Option<(&Key, MacLength)>, zeros: usize) -> Vec<u8> {
        let header = Header::new(INFO, flag(self.answer.is_some(), REPLY), 0);
        encode_signed(header, self.nonce, key, |out| {
            out.extend(self.ttl_minutes.to_be_bytes());
            out.extend([0, self.prefix.length]);
            self.prefix.address.write(out);
            match &self.answer {
                Some(answer) => out.extend(answer.encode()),
                None => out.resize(out.len() + zeros, 0),
            }
        })
    }

    pub(super) fn read(header: Header, reader: &mut Reader) -> Result<(Self, Auth), DecodeError> {
        let auth = Auth::read(header, reader)?;
        let ttl_minutes = reader.u32("TTL")?;
        let [_, length] = reader.array("EID-prefix")?;
        let address = Address::read(reader)?;
        let answer = header.has(REPLY).then(|| NatInfo::read(reader));
        let info = Self {
            nonce: auth.nonce(),
            ttl_minutes,
            prefix: Prefix { address, length },
            answer: answer.transpose()?,
        };
        Ok((info, auth))
    }
}

impl NatInfo {
    pub const MAX_RELAYS: usize = 8;

    /// The LCAF, from its AFI on.
    pub fn encode(&self) -> Vec<u8> {
        let mut body = [CONTROL_PORT, self.public.port()]
            .map(u16::to_be_bytes)
            .concat();
        let private = Address::None;
        let fixed = [self.public.ip().into(), self.seen_by.into(), private];
        let relays = self.relays.iter().take(Self::MAX_RELAYS);
        for address in fixed.into_iter().chain(relays.map(|&relay| relay.into())) {
            address.write(&mut body);
        }
        let header = [
            AFI_LCAF.to_be_bytes(),
            [0, 0],
            [LCAF_NAT_TRAVERSAL, 0],
            (body.len() as u16).to_be_bytes(),
        ];
        [header.as_flattened(), &body].concat()
    }

    /// Decodes a message, and the LCAF that may follow it. The length is the message's alone.
    pub fn decode_after_message(
        datagram: &[u8],
    ) -> Result<(Message, usize, Option<Self>), DecodeError> {
        let reader = &mut Reader::new(datagram);
        let message = Message::read(reader)?;
        let length = datagram.len() - reader.rest().len();
        Ok(match Self::read(reader) {
            Ok(trailer) => (message, length, Some(trailer)),
            Err(_) => (message, datagram.len(), None),
        })
    }

    fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        let afi = reader.u16(LCAF)?;
        let [_, _, lcaf_type, _] = reader.array(LCAF)?;
        if (afi, lcaf_type) != (AFI_LCAF, LCAF_NAT_TRAVERSAL) {
            return Err(DecodeError::UnknownAfi(afi));
        }
        let length = reader.u16(LCAF)?;
        let body = &mut Reader::new(reader.bytes(length.into(), LCAF)?);
        let (_server_port, port) = (body.u16(LCAF)?, body.u16(LCAF)?);
        let mut ip = || Address::read(body)?.ip().ok_or(DecodeError::Length(LCAF));
        let (public, seen_by) = (SocketAddr::new(ip()?, port), ip()?);
        let _private = Address::read(body)?;
        let mut relays = Vec::new();
        while !body.rest().is_empty() && relays.len() < Self::MAX_RELAYS {
            relays.extend(Address::read(body)?.ip());
        }
        Ok(Self {
            public,
            seen_by,
            relays,
        })
    }
}
