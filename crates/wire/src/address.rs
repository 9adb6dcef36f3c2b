//! AFI-encoded addresses (RFC 9301 §5.1) and the Instance ID LCAF (RFC 8060 §4.1).

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::reader::Reader;
use crate::{DecodeError, Eid, EidPrefix, InstanceId};

const AFI_NONE: u16 = 0;
const AFI_IPV4: u16 = 1;
const AFI_IPV6: u16 = 2;
const AFI_IEEE_802: u16 = 6;
pub(crate) const AFI_DISTINGUISHED_NAME: u16 = 17;
pub(crate) const AFI_LCAF: u16 = 16387;
const AFI_MAC: u16 = 16389;

const LCAF_HEADER_LEN: usize = 6;
const LCAF_INSTANCE_ID: u8 = 2;
/// The IID mask-len. It has no meaning beside an address, yet Open Overlay Router compares it.
const WHOLE_INSTANCE_ID: u8 = 32;

/// An address as a message carries it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Address {
    /// AFI 0.
    #[default]
    None,
    Ip(IpAddr),
    /// An IP address inside an Instance ID LCAF.
    Instance(Eid),
    /// An AFI and the bytes after it, for any other kind. `Rloc` reads those that are locators.
    Other(u16, Box<[u8]>),
}

impl Address {
    /// This address as an EID. A plain IP address is in instance 0.
    pub fn eid(&self) -> Option<Eid> {
        match *self {
            Self::Ip(address) => Some(Eid {
                instance: InstanceId(0),
                address,
            }),
            Self::Instance(eid) => Some(eid),
            Self::None | Self::Other(..) => None,
        }
    }

    /// This address as an RLOC, which has no instance.
    pub fn ip(&self) -> Option<IpAddr> {
        self.eid()
            .filter(|eid| eid.instance == InstanceId(0))
            .map(|eid| eid.address)
    }

    pub(crate) fn encoded_len(&self) -> usize {
        2 + match self {
            Self::None => 0,
            Self::Ip(IpAddr::V4(_)) => 4,
            Self::Ip(IpAddr::V6(_)) => 16,
            Self::Instance(eid) => LCAF_HEADER_LEN + 4 + Self::Ip(eid.address).encoded_len(),
            Self::Other(_, bytes) => bytes.len(),
        }
    }

    pub(crate) fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        let afi = reader.u16("address family")?;
        let length = match afi {
            AFI_NONE => return Ok(Self::None),
            AFI_IPV4 => return Ok(Self::Ip(reader.array::<4>("IPv4 address")?.into())),
            AFI_IPV6 => return Ok(Self::Ip(reader.array::<16>("IPv6 address")?.into())),
            AFI_IEEE_802 | AFI_MAC => 6,
            AFI_DISTINGUISHED_NAME => {
                let end = reader.rest().iter().position(|&byte| byte == 0);
                end.ok_or(DecodeError::Truncated("distinguished name"))? + 1
            }
            AFI_LCAF => {
                let [.., high, low] = reader.clone().array::<LCAF_HEADER_LEN>("LCAF header")?;
                LCAF_HEADER_LEN + usize::from(u16::from_be_bytes([high, low]))
            }
            _ => return Err(DecodeError::UnknownAfi(afi)),
        };
        let bytes = reader.bytes(length, "address")?;
        let eid = (afi == AFI_LCAF).then(|| instance_eid(bytes)).flatten();
        Ok(eid.map_or_else(|| Self::Other(afi, bytes.into()), Self::Instance))
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::None => out.extend(AFI_NONE.to_be_bytes()),
            Self::Ip(IpAddr::V4(address)) => {
                out.extend(AFI_IPV4.to_be_bytes());
                out.extend(address.octets());
            }
            Self::Ip(IpAddr::V6(address)) => {
                out.extend(AFI_IPV6.to_be_bytes());
                out.extend(address.octets());
            }
            Self::Instance(eid) => {
                let inner = Self::Ip(eid.address);
                out.extend(AFI_LCAF.to_be_bytes());
                out.extend([0, 0, LCAF_INSTANCE_ID, WHOLE_INSTANCE_ID]);
                out.extend((4 + inner.encoded_len() as u16).to_be_bytes());
                out.extend(eid.instance.0.to_be_bytes());
                inner.write(out);
            }
            Self::Other(afi, bytes) => {
                out.extend(afi.to_be_bytes());
                out.extend_from_slice(bytes);
            }
        }
    }
}

/// The EID in `lcaf`, if that is an Instance ID around exactly one IP address. This does not
/// recurse, so nested LCAFs cannot exhaust the stack.
fn instance_eid(lcaf: &[u8]) -> Option<Eid> {
    let (&[_, _, LCAF_INSTANCE_ID, ..], body) = lcaf.split_first_chunk::<LCAF_HEADER_LEN>()? else {
        return None;
    };
    let (instance, body) = body.split_first_chunk()?;
    let (afi, octets) = body.split_first_chunk()?;
    let address = match u16::from_be_bytes(*afi) {
        AFI_IPV4 => <[u8; 4]>::try_from(octets).ok()?.into(),
        AFI_IPV6 => <[u8; 16]>::try_from(octets).ok()?.into(),
        _ => return None,
    };
    Some(Eid {
        instance: InstanceId(u32::from_be_bytes(*instance)),
        address,
    })
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        Self::Ip(address)
    }
}

impl From<Eid> for Address {
    fn from(eid: Eid) -> Self {
        match eid.instance {
            InstanceId(0) => Self::Ip(eid.address),
            _ => Self::Instance(eid),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("none"),
            Self::Ip(address) => write!(f, "{address}"),
            Self::Instance(eid) => write!(f, "{eid}"),
            Self::Other(afi, _) => write!(f, "(AFI {afi})"),
        }
    }
}

/// An address and a mask length as a message carries them, not yet known to make sense.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Prefix {
    pub address: Address,
    pub length: u8,
}

impl Prefix {
    /// `None` unless this is an IP prefix of a possible length. Host bits are cleared.
    pub fn eid_prefix(&self) -> Option<EidPrefix> {
        let eid = self.address.eid()?;
        let net = IpNet::new(eid.address, self.length).ok()?;
        Some(EidPrefix::new(eid.instance, net))
    }
}

impl From<EidPrefix> for Prefix {
    fn from(prefix: EidPrefix) -> Self {
        Self {
            address: prefix.first().into(),
            length: prefix.length(),
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}
