//! One-time keys, their wrapping (RFC 9303 §6.5) and the keys derived from them.

use std::fmt;

use aes_kw::{KeyInit, KwAes128};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::mac::{Hash, Signer};
use crate::{Algorithm, Key, Nonce, SecurityError};

/// The preamble and the encrypted key.
pub(super) type WrappedOtk = [u8; 24];

/// A one-time key: the ITR's random one, or the one derived from it for the ETR.
#[derive(Clone)]
pub struct Otk(Zeroizing<[u8; 16]>);

impl Otk {
    pub fn new(random: [u8; 16]) -> Self {
        Self(Zeroizing::new(random))
    }

    /// Recognizes a key that was used before without revealing it (RFC 9437 §7.1).
    pub fn fingerprint(&self) -> [u8; 16] {
        *Hash::Sha256.derive(b"OTK fingerprint", &[&*self.0])
    }

    /// The PubSubKey of the subscription requested with this key and nonce (RFC 9437 §7.1).
    pub fn pubsub_key(&self, nonce: Nonce) -> Key {
        let secret = Hash::Sha256.derive::<32>(&[], &[&*self.0, &nonce.0.to_be_bytes()]);
        Key::new(0, Algorithm::HmacSha256, &*secret)
    }

    /// The MS-OTK (§6.7.1).
    pub(super) fn for_etr(&self, kdf: Hash) -> Self {
        Self(kdf.derive(&[], &[&*self.0]))
    }

    pub(super) fn signer(&self, hash: Hash) -> Signer {
        Signer::new(hash, &*self.0)
    }

    pub(super) fn wrap(&self, nonce: Nonce, key: &Key) -> WrappedOtk {
        let mut wrapped = WrappedOtk::default();
        wrapper(nonce, key)
            .wrap_key(&*self.0, &mut wrapped)
            .expect("a 128-bit key wraps into 192 bits");
        wrapped
    }

    pub(super) fn unwrap(
        wrapped: &WrappedOtk,
        nonce: Nonce,
        key: &Key,
    ) -> Result<Self, SecurityError> {
        let mut otk = Self::new([0; 16]);
        wrapper(nonce, key)
            .unwrap_key(wrapped, &mut *otk.0)
            .map_err(|_| SecurityError::WrongKey)?;
        Ok(otk)
    }
}

fn wrapper(nonce: Nonce, key: &Key) -> KwAes128 {
    let input = [
        &nonce.0.to_be_bytes()[..],
        b"OTK-Key-Wrap",
        key.expose_secret(),
    ];
    let per_message_key = Hash::Sha256.derive::<16>(&[], &input);
    KwAes128::new((&*per_message_key).into())
}

impl PartialEq for Otk {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&*other.0).into()
    }
}

impl Eq for Otk {}

impl fmt::Debug for Otk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Otk(..)")
    }
}
