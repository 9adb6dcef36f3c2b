//! Pre-shared keys and their algorithms (RFC 9301 §12.5).

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::mac::{Hash, Signer};
use crate::{Nonce, ParseError};

/// How messages are authenticated. The discriminant is the Algorithm ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Algorithm {
    HmacSha1 = 1,
    #[default]
    HmacSha256 = 2,
    /// HMAC-SHA-256 under a key derived for each message.
    HmacSha256Hkdf = 3,
}

impl Algorithm {
    pub const ALL: [Self; 3] = [Self::HmacSha1, Self::HmacSha256, Self::HmacSha256Hkdf];

    pub fn name(self) -> &'static str {
        match self {
            Self::HmacSha1 => "hmac-sha1",
            Self::HmacSha256 => "hmac-sha256",
            Self::HmacSha256Hkdf => "hmac-sha256-hkdf",
        }
    }

    pub(crate) fn hash(self) -> Hash {
        match self {
            Self::HmacSha1 => Hash::Sha1,
            Self::HmacSha256 | Self::HmacSha256Hkdf => Hash::Sha256,
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Algorithm {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Self::ALL
            .into_iter()
            .find(|algorithm| algorithm.name().eq_ignore_ascii_case(text))
            .ok_or(ParseError("hmac-sha1, hmac-sha256 or hmac-sha256-hkdf"))
    }
}

/// A shared secret with its Key ID and algorithm. Clones share one copy, wiped with the last.
#[derive(Clone)]
pub struct Key(Arc<Material>);

struct Material {
    id: u8,
    algorithm: Algorithm,
    secret: Zeroizing<Vec<u8>>,
    /// Keyed once, which saves two of a short message's five hash blocks.
    signer: Signer,
}

impl Key {
    pub fn new(id: u8, algorithm: Algorithm, secret: &[u8]) -> Self {
        Self(Arc::new(Material {
            id,
            algorithm,
            secret: Zeroizing::new(secret.to_vec()),
            signer: Signer::new(algorithm.hash(), secret),
        }))
    }

    pub fn id(&self) -> u8 {
        self.0.id
    }

    pub fn algorithm(&self) -> Algorithm {
        self.0.algorithm
    }

    pub fn expose_secret(&self) -> &[u8] {
        &self.0.secret
    }

    /// The HMAC under the per-message key of RFC 9301 §5.6, step 4.
    pub(crate) fn signer(&self, nonce: Nonce, salt: &[u8]) -> Signer {
        if self.algorithm() != Algorithm::HmacSha256Hkdf {
            return self.0.signer.clone();
        }
        let key = Hash::Sha256.derive::<32>(salt, &[&nonce.0.to_be_bytes(), self.expose_secret()]);
        Signer::new(Hash::Sha256, &*key)
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        (self.id(), self.algorithm()) == (other.id(), other.algorithm())
            && self.expose_secret().ct_eq(other.expose_secret()).into()
    }
}

impl Eq for Key {}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Key")
            .field("id", &self.id())
            .field("algorithm", &self.algorithm())
            .finish_non_exhaustive()
    }
}
