//! The Ethernet frames of ARP (RFC 826, RFC 5227), RARP (RFC 903), ND (RFC 4861) and VRRP
//! (RFC 3768, RFC 5798).

mod build;
mod fields;
mod parse;
#[cfg(test)]
pub mod tests;

pub use self::build::{FrameBuilder, address_from_mac, link_local_from_mac};
pub use self::fields::{Mac, VRRP};
pub use self::parse::{Content, LinkFrame};
