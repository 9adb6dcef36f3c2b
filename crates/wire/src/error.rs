//! Why bytes or text were refused.

use thiserror::Error;

/// Why a datagram is not a control message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
pub enum DecodeError {
    #[error("the message ends inside its {0}")]
    Truncated(&'static str),
    #[error("message type {0} is not expected here")]
    UnexpectedType(u8),
    /// RFC 9301 §5.1: the address has no known length, so the whole message is dropped.
    #[error("address family {0} is not recognized")]
    UnknownAfi(u16),
    #[error("the I bit is set, but the xTR-ID is not followed by a Site-ID")]
    MissingSiteId,
    #[error("the encapsulated packet is not UDP over IPv4 or IPv6")]
    InnerHeader,
    #[error("authentication data type {0} is not LISP-SEC")]
    UnknownAuthenticationType(u8),
    #[error("the length of the {0} does not fit its contents")]
    Length(&'static str),
}

/// Why a LISP-SEC check failed (RFC 9303).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
pub enum SecurityError {
    #[error("the one-time key was sent unencrypted")]
    NullKeyWrap,
    #[error("key wrap algorithm {0} is not supported")]
    UnknownKeyWrap(u8),
    #[error("the one-time key was wrapped under another key")]
    WrongKey,
    #[error("the request carries no authorization from a Map-Server")]
    NotAuthorized,
    #[error("the Map-Reply carries no LISP-SEC data")]
    Unprotected,
    #[error("the Map-Reply does not use the HMAC and KDF that were requested")]
    OtherAlgorithm,
    #[error("the Map-Server's HMAC over the authorized prefixes is wrong")]
    EidHmac,
    #[error("the HMAC over the Map-Reply is wrong")]
    PacketHmac,
}

/// Text that is not the value it should be. Holds a description of the right form.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[error("expected {0}")]
pub struct ParseError(pub(crate) &'static str);
