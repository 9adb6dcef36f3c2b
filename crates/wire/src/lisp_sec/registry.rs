//! The numbers that RFC 9303 §8 assigns.

use crate::DecodeError;
use crate::mac::Hash;
use crate::reader::Reader;

/// The AD Type of LISP-SEC, in an ECM and in a Map-Reply alike (§8.1, §8.2).
pub(super) const AD_TYPE: u8 = 1;

/// The registries of HMACs and of KDFs number their hashes alike (§8.3, §8.5).
const SHA1_ID: u16 = 1;
pub(super) const SHA256_ID: u16 = 2;

/// The hash for a requested HMAC or KDF. With no preference or an unknown one, we choose (§6.7).
pub(super) fn choose_hash(requested_id: u16) -> Hash {
    if requested_id == SHA1_ID {
        Hash::Sha1
    } else {
        Hash::Sha256
    }
}

pub(super) fn hash_id(hash: Hash) -> u16 {
    match hash {
        Hash::Sha1 => SHA1_ID,
        Hash::Sha256 => SHA256_ID,
    }
}

/// Reads the first word of the authentication data, and returns its second half.
pub(super) fn read_ad_type(reader: &mut Reader) -> Result<u16, DecodeError> {
    match reader.array("LISP-SEC data")? {
        [AD_TYPE, _, high, low] => Ok(u16::from_be_bytes([high, low])),
        [other, ..] => Err(DecodeError::UnknownAuthenticationType(other)),
    }
}
