//! LISP-SEC (RFC 9303): a one-time key travels with a Map-Request, the Map-Server uses it to sign
//! which prefixes the ETR owns, and the ETR signs its Map-Reply with a key derived from it.

mod authorization;
mod otk;
mod registry;
mod reply;
mod request;

pub use otk::Otk;
pub use reply::ReplySecurity;
pub use request::EcmSecurity;
