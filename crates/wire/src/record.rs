//! The mapping record that replies, registrations and notifications share (RFC 9301 §5.4).

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::header::flag;
use crate::reader::Reader;
use crate::{Address, DecodeError, EidPrefix, MAX_LOCATORS, MAX_RECORDS, Prefix};

const ACTION_SHIFT: u8 = 5;
const AUTHORITATIVE: u8 = 0x10;
const MAP_VERSION_MASK: u16 = 0x0fff;

const LOCAL: u8 = 0x04;
const PROBED: u8 = 0x02;
const REACHABLE: u8 = 0x01;

/// What to do with packets for a prefix that has no locators.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    #[default]
    NoAction,
    NativelyForward,
    SendMapRequest,
    Drop,
    PolicyDenied,
    AuthFailure,
    /// Codes 6 and 7.
    Unassigned(u8),
}

impl Action {
    fn from_code(code: u8) -> Self {
        match code {
            0 => Self::NoAction,
            1 => Self::NativelyForward,
            2 => Self::SendMapRequest,
            3 => Self::Drop,
            4 => Self::PolicyDenied,
            5 => Self::AuthFailure,
            _ => Self::Unassigned(code),
        }
    }

    fn code(self) -> u8 {
        match self {
            Self::NoAction => 0,
            Self::NativelyForward => 1,
            Self::SendMapRequest => 2,
            Self::Drop => 3,
            Self::PolicyDenied => 4,
            Self::AuthFailure => 5,
            Self::Unassigned(code) => code,
        }
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoAction => "no-action",
            Self::NativelyForward => "natively-forward",
            Self::SendMapRequest => "send-map-request",
            Self::Drop => "drop",
            Self::PolicyDenied => "policy-denied",
            Self::AuthFailure => "auth-failure",
            Self::Unassigned(code) => return write!(f, "unassigned-{code}"),
        })
    }
}

/// One RLOC of a mapping.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Locator {
    pub address: Address,
    /// Lower is preferred; 255 is never used for forwarding.
    pub priority: u8,
    pub weight: u8,
    pub multicast_priority: u8,
    pub multicast_weight: u8,
    /// L: the locator is the sender's own.
    pub local: bool,
    /// p: this is the locator that was probed.
    pub probed: bool,
    /// R: the sender has a route to it.
    pub reachable: bool,
}

impl Locator {
    /// A reachable locator for unicast only.
    pub fn new(address: IpAddr, priority: u8, weight: u8) -> Self {
        Self {
            address: address.into(),
            priority,
            weight,
            multicast_priority: 255,
            multicast_weight: 0,
            local: false,
            probed: false,
            reachable: true,
        }
    }

    fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        let [
            priority,
            weight,
            multicast_priority,
            multicast_weight,
            _,
            flags,
        ] = reader.array("locator")?;
        Ok(Self {
            address: Address::read(reader)?,
            priority,
            weight,
            multicast_priority,
            multicast_weight,
            local: flags & LOCAL != 0,
            probed: flags & PROBED != 0,
            reachable: flags & REACHABLE != 0,
        })
    }

    fn write(&self, out: &mut Vec<u8>) {
        let flags =
            flag(self.local, LOCAL) | flag(self.probed, PROBED) | flag(self.reachable, REACHABLE);
        out.extend([
            self.priority,
            self.weight,
            self.multicast_priority,
            self.multicast_weight,
            0,
            flags,
        ]);
        self.address.write(out);
    }
}

/// One prefix and where it is to be found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Record {
    pub prefix: Prefix,
    /// 0 removes the mapping; `u32::MAX` leaves its lifetime to the receiver.
    pub ttl_minutes: u32,
    pub action: Action,
    pub authoritative: bool,
    /// 12 bits; 0 means unversioned (RFC 9302).
    pub map_version: u16,
    pub locators: Vec<Locator>,
}

impl Record {
    pub fn positive(prefix: EidPrefix, locators: Vec<Locator>, ttl_minutes: u32) -> Self {
        Self {
            prefix: prefix.into(),
            ttl_minutes,
            locators,
            ..Self::default()
        }
    }

    pub fn negative(prefix: EidPrefix, action: Action, ttl_minutes: u32) -> Self {
        Self {
            prefix: prefix.into(),
            ttl_minutes,
            action,
            ..Self::default()
        }
    }

    /// The bytes that this record adds to a message.
    pub fn encoded_len(&self) -> usize {
        let locators = self.locators.iter().take(MAX_LOCATORS);
        let locators_len: usize = locators
            .map(|locator| 6 + locator.address.encoded_len())
            .sum();
        10 + self.prefix.address.encoded_len() + locators_len
    }

    pub(crate) fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        let ttl_minutes = reader.u32("record")?;
        let [locator_count, length, flags, _] = reader.array("record")?;
        let map_version = reader.u16("record")? & MAP_VERSION_MASK;
        Ok(Self {
            prefix: Prefix {
                address: Address::read(reader)?,
                length,
            },
            ttl_minutes,
            action: Action::from_code(flags >> ACTION_SHIFT),
            authoritative: flags & AUTHORITATIVE != 0,
            map_version,
            locators: reader.list(locator_count, Locator::read)?,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let locators = self.locators.iter().take(MAX_LOCATORS);
        let flags = self.action.code() << ACTION_SHIFT | flag(self.authoritative, AUTHORITATIVE);
        out.extend(self.ttl_minutes.to_be_bytes());
        out.extend([locators.len() as u8, self.prefix.length, flags, 0]);
        out.extend((self.map_version & MAP_VERSION_MASK).to_be_bytes());
        self.prefix.address.write(out);
        locators.for_each(|locator| locator.write(out));
    }

    pub(crate) fn write_all(records: &[Self], out: &mut Vec<u8>) {
        records
            .iter()
            .take(MAX_RECORDS)
            .for_each(|record| record.write(out));
    }
}
