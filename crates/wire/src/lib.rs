//! LISP on the wire: bytes to values and back.
//!
//! Control messages (RFC 9301, RFC 9437) are owned values, read by [`Message::decode`] and written
//! by each message's `encode`. Decoding never panics and never authenticates: the receiver picks a
//! [`Key`] from what the message claims, then checks the datagram with [`Auth::verify`].
//!
//! From the bottom up:
//!
//! - `ids`, `eid` and `address` are the values: nonces and IDs, EIDs in their instance, and the
//!   AFI and LCAF encodings of an address.
//! - `rloc` and `position` read the locators that are more than an IP address. A new kind of
//!   locator starts in `rloc`.
//! - `record` is a mapping record with its locators.
//! - `mac`, `key` and `auth` sign and verify with pre-shared keys, and `lisp_sec` with one-time
//!   keys (RFC 9303).
//! - `request`, `reply`, `register`, `notify` and `ecm` are one message each, and `message` tells
//!   them apart.
//! - `nat` has the messages of NAT traversal.
//! - `data_header` is the eight bytes before an encapsulated packet (RFC 9300 §5.3).

mod address;
mod auth;
mod data_header;
mod ecm;
mod eid;
mod error;
mod header;
mod ids;
mod key;
mod lisp_sec;
mod mac;
mod message;
mod nat;
mod notify;
mod position;
mod reader;
mod record;
mod register;
mod reply;
mod request;
mod rloc;
mod text;

pub use address::{Address, Prefix};
pub use auth::Auth;
pub use data_header::DataHeader;
pub use ecm::Ecm;
pub use eid::{Eid, EidPrefix};
pub use error::{DecodeError, ParseError, SecurityError};
pub use ids::{Identity, InstanceId, Nonce, SiteId, XtrId};
pub use key::{Algorithm, Key};
pub use lisp_sec::{EcmSecurity, Otk, ReplySecurity};
pub use mac::MacLength;
pub use message::Message;
pub use nat::{ControlPacket, Info, NatInfo, NatMessage, RelayAuth, RelayEcm, RelayHop};
pub use notify::MapNotify;
pub use position::Position;
pub use record::{Action, Locator, Record};
pub use register::MapRegister;
pub use reply::MapReply;
pub use request::{MapRequest, RequestRecord};
pub use rloc::{Hop, NextHop, RleEntry, Rloc};

/// The UDP port of control messages.
pub const CONTROL_PORT: u16 = 4342;
/// The UDP port of encapsulated data.
pub const DATA_PORT: u16 = 4341;

/// The most records that one message can count. Encoding leaves out any further ones.
pub const MAX_RECORDS: usize = 255;
/// The most locators that one record can count.
pub const MAX_LOCATORS: usize = 255;
/// The most ITR-RLOCs that one Map-Request can count.
pub const MAX_ITR_RLOCS: usize = 32;
