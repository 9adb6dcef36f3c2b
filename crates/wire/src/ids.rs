//! The numbers that name instances, routers, sites and exchanges.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::reader::Reader;
use crate::text::as_text;
use crate::{DecodeError, ParseError};

/// Names one EID address space (RFC 8060 §4.1). Instance 0 is the default one.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct InstanceId(pub u32);

impl InstanceId {
    /// The largest that fits in the data header's 24 bits.
    pub const MAX: Self = Self(0xff_ffff);
}

impl fmt::Display for InstanceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for InstanceId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.parse()
            .map(Self)
            .map_err(|_| ParseError("an instance ID, which is a whole number"))
    }
}

/// Names one tunnel router (RFC 9301 §5.6).
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct XtrId(pub [u8; 16]);

as_text!(XtrId, [u8; 16], |id| id.0, XtrId);

impl fmt::Display for XtrId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for XtrId {
    type Err = ParseError;

    /// Takes the digits bare or in groups, each with or without `0x`, as routers print them.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let digits: String = text
            .trim()
            .split([':', '-'])
            .map(|group| group.strip_prefix("0x").unwrap_or(group))
            .collect();
        u128::from_str_radix(&digits, 16)
            .ok()
            .filter(|_| digits.len() == 32 && !digits.starts_with('+'))
            .map(|number| Self(number.to_be_bytes()))
            .ok_or(ParseError(
                "an xTR-ID of 32 hexadecimal digits, which colons or dashes may separate",
            ))
    }
}

/// Names the site that a tunnel router belongs to (RFC 9301 §5.6).
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct SiteId(pub u64);

impl fmt::Display for SiteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for SiteId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        text.parse()
            .map(Self)
            .map_err(|_| ParseError("a Site-ID, which is a whole number"))
    }
}

/// The pair of IDs that ends a message whose I bit is set.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Identity {
    pub xtr_id: XtrId,
    pub site_id: SiteId,
}

impl Identity {
    pub const ENCODED_LEN: usize = 24;

    pub(crate) fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        Ok(Self {
            xtr_id: XtrId(reader.array("xTR-ID")?),
            site_id: SiteId(reader.u64("Site-ID")?),
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.xtr_id.0);
        out.extend(self.site_id.0.to_be_bytes());
    }
}

/// A control message's nonce. `Ord` is for use as a key; freshness is [`Nonce::is_after`].
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Nonce(pub u64);

as_text!(Nonce, u64, |nonce| nonce.0, Nonce);

impl Nonce {
    #[must_use]
    pub fn plus(self, steps: u64) -> Self {
        Self(self.0.wrapping_add(steps))
    }

    /// How many increments lead from `earlier` to this nonce.
    pub fn steps_after(self, earlier: Self) -> u64 {
        self.0.wrapping_sub(earlier.0)
    }

    /// "Greater than" in the serial number arithmetic of RFC 1982.
    pub fn is_after(self, other: Self) -> bool {
        (1..1 << 63).contains(&self.steps_after(other))
    }
}

impl fmt::Display for Nonce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#018x}", self.0)
    }
}

impl FromStr for Nonce {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.strip_prefix("0x") {
            Some(digits) => u64::from_str_radix(digits, 16),
            None => text.parse(),
        }
        .map(Self)
        .map_err(|_| ParseError("a 64-bit nonce, in decimal or as 0x and hexadecimal digits"))
    }
}
