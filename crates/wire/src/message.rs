//! Telling control messages apart.

use crate::header::{
    ECM, Header, MAP_NOTIFY, MAP_NOTIFY_ACK, MAP_REGISTER, MAP_REPLY, MAP_REQUEST,
};
use crate::reader::Reader;
use crate::{Auth, DecodeError, Ecm, MapNotify, MapRegister, MapReply, MapRequest};

/// Anything that arrives on the control port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(MapRequest),
    Reply(MapReply),
    Register(MapRegister, Auth),
    Notify(MapNotify, Auth),
    NotifyAck(MapNotify, Auth),
    Ecm(Ecm),
}

impl Message {
    /// Reads one UDP payload. Reserved bits and bytes after the message are ignored.
    pub fn decode(datagram: &[u8]) -> Result<Self, DecodeError> {
        Self::read(&mut Reader::new(datagram))
    }

    pub(crate) fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        let header = Header::read(reader)?;
        match header.message_type() {
            MAP_REQUEST => MapRequest::read(header, reader, true).map(Self::Request),
            MAP_REPLY => MapReply::read(header, reader).map(Self::Reply),
            MAP_REGISTER => MapRegister::read(header, reader)
                .map(|(register, auth)| Self::Register(register, auth)),
            MAP_NOTIFY => {
                MapNotify::read(header, reader).map(|(notify, auth)| Self::Notify(notify, auth))
            }
            MAP_NOTIFY_ACK => {
                MapNotify::read(header, reader).map(|(ack, auth)| Self::NotifyAck(ack, auth))
            }
            ECM => Ecm::read(header, reader).map(Self::Ecm),
            other => Err(DecodeError::UnexpectedType(other)),
        }
    }
}
