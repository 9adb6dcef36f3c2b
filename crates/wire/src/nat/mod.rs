//! The messages of NAT traversal (draft-ermagan-lisp-nat-traversal-19).

mod info;
mod relayed;

pub use self::info::{Info, NatInfo};
pub use self::relayed::{ControlPacket, RelayAuth, RelayEcm, RelayHop};
use crate::header::{ECM, Header, INFO};
use crate::reader::Reader;
use crate::{Auth, DecodeError};

/// What NAT traversal adds to the messages on the control port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NatMessage {
    Info(Info, Auth),
    Ecm(RelayEcm, Option<RelayAuth>),
}

impl NatMessage {
    /// `None` for a datagram that [`Message::decode`](crate::Message::decode) should read.
    pub fn decode(datagram: &[u8]) -> Result<Option<Self>, DecodeError> {
        let reader = &mut Reader::new(datagram);
        let header = Header::read(reader)?;
        Ok(match header.message_type() {
            INFO => Some(Info::read(header, reader)?).map(|(info, auth)| Self::Info(info, auth)),
            ECM => RelayEcm::read(header, reader).map(|(ecm, auth)| Self::Ecm(ecm, auth)),
            _ => None,
        })
    }
}
