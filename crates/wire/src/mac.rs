//! HMAC and HKDF over the two hashes that LISP uses.

use std::ops::Range;

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha1::Sha1;
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

pub(crate) const MAX_MAC_LEN: usize = 32;

/// How much of the HMAC's output a message carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MacLength {
    /// 20 or 32 bytes, as other implementations expect.
    #[default]
    Full,
    /// 12 or 16 bytes, as the algorithms' registered names say.
    Truncated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hash {
    Sha1,
    Sha256,
}

impl Hash {
    pub fn mac_len(self, length: MacLength) -> usize {
        match (self, length) {
            (Self::Sha1, MacLength::Truncated) => 12,
            (Self::Sha1, MacLength::Full) => 20,
            (Self::Sha256, MacLength::Truncated) => 16,
            (Self::Sha256, MacLength::Full) => MAX_MAC_LEN,
        }
    }

    /// HKDF (RFC 5869) of the concatenated `input`, with empty info.
    pub fn derive<const N: usize>(self, salt: &[u8], input: &[&[u8]]) -> Zeroizing<[u8; N]> {
        let input = Zeroizing::new(input.concat());
        let mut key = Zeroizing::new([0; N]);
        match self {
            Self::Sha1 => Hkdf::<Sha1>::new(Some(salt), &input).expand(&[], &mut *key),
            Self::Sha256 => Hkdf::<Sha256>::new(Some(salt), &input).expand(&[], &mut *key),
        }
        .expect("keys are far shorter than HKDF's limit");
        key
    }
}

/// An HMAC that has absorbed its key. A MAC that sits in a field of the bytes that it covers
/// is computed with that field zeroed.
#[derive(Clone)]
pub(crate) enum Signer {
    Sha1(Hmac<Sha1>),
    Sha256(Hmac<Sha256>),
}

impl Signer {
    pub fn new(hash: Hash, key: &[u8]) -> Self {
        match hash {
            Hash::Sha1 => Hmac::new_from_slice(key).map(Self::Sha1),
            Hash::Sha256 => Hmac::new_from_slice(key).map(Self::Sha256),
        }
        .expect("HMAC takes keys of any length")
    }

    /// Fills in `field`, whose length must be one of [`Hash::mac_len`].
    pub fn sign(self, message: &mut [u8], field: Range<usize>) {
        let mac = self.compute(message, &field);
        message[field.clone()].copy_from_slice(&mac[..field.len()]);
    }

    /// Compares in constant time. A MAC that is neither whole nor of the one truncated length
    /// fails, or a sender could choose one short enough to guess.
    pub fn verify(self, message: &[u8], field: Range<usize>) -> bool {
        let claimed = message.get(field.clone());
        claimed.is_some_and(|claimed| self.matches(message, &field, claimed))
    }

    /// The MAC of a message that does not hold it.
    pub fn mac_of(self, message: &[u8]) -> [u8; MAX_MAC_LEN] {
        self.compute(message, &(0..0))
    }

    /// Like [`Self::verify`], for a MAC made by [`Self::mac_of`].
    pub fn verify_apart(self, message: &[u8], claimed: &[u8]) -> bool {
        self.matches(message, &(0..0), claimed)
    }

    fn matches(self, message: &[u8], field: &Range<usize>, claimed: &[u8]) -> bool {
        let hash = match self {
            Self::Sha1(_) => Hash::Sha1,
            Self::Sha256(_) => Hash::Sha256,
        };
        let lengths = [MacLength::Full, MacLength::Truncated].map(|length| hash.mac_len(length));
        lengths.contains(&claimed.len())
            && self.compute(message, field)[..claimed.len()]
                .ct_eq(claimed)
                .into()
    }

    fn compute(self, message: &[u8], field: &Range<usize>) -> [u8; MAX_MAC_LEN] {
        let parts = [
            &message[..field.start],
            &[0; MAX_MAC_LEN][..field.len()],
            &message[field.end..],
        ];
        match self {
            Self::Sha1(hmac) => finish(hmac, parts),
            Self::Sha256(hmac) => finish(hmac, parts),
        }
    }
}

fn finish(mut hmac: impl Mac, parts: [&[u8]; 3]) -> [u8; MAX_MAC_LEN] {
    parts.iter().for_each(|part| hmac.update(part));
    let tag = hmac.finalize().into_bytes();
    let mut mac = [0; MAX_MAC_LEN];
    mac[..tag.len()].copy_from_slice(&tag);
    mac
}
