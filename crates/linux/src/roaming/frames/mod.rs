//! The Ethernet frames of ARP (RFC 826, RFC 5227) and ND (RFC 4861).

mod build;
mod fields;
mod parse;
#[cfg(test)]
pub mod tests;

pub use self::build::FrameBuilder;
pub use self::fields::Mac;
pub use self::parse::{Content, LinkFrame};
