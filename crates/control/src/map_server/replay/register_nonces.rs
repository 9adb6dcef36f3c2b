//! The nonce of each ETR's last Map-Register (RFC 9301 §5.6).

use std::net::IpAddr;

use sha2::{Digest, Sha256};
use waypost_wire::{Key, Nonce, XtrId};

use super::stored_map::StoredMap;
use crate::RestoreError;
use crate::context::Context;
use crate::map_server::registry::Registrant;
use crate::stored::{Stored, Tag};

const MAX_REGISTRANTS: usize = 1 << 18;

/// The RFC keeps a nonce per xTR-ID and key. The key stands here as a digest, which follows it when
/// a site is renamed or shares it with another.
type Name = (Option<XtrId>, Option<IpAddr>, [u8; 8]);

pub(crate) struct RegisterNonces(StoredMap<Name, Nonce>);

impl RegisterNonces {
    pub fn restore(stored: &Stored) -> Result<Self, RestoreError> {
        StoredMap::restore(Tag::RegisterNonce, MAX_REGISTRANTS, stored).map(Self)
    }

    pub fn last(&self, registrant: &Registrant, key: &Key) -> Option<Nonce> {
        self.0.get(&name(registrant, key))
    }

    pub fn set(&mut self, by: &Registrant, key: &Key, last: Nonce, cx: &mut Context) {
        self.0.set(name(by, key), last, cx);
    }
}

fn name(registrant: &Registrant, key: &Key) -> Name {
    let mut digest = Sha256::new_with_prefix(b"register nonce").chain_update(key.expose_secret());
    let (xtr_id, address) = match registrant {
        Registrant::Xtr(identity) => {
            digest.update(identity.site_id.0.to_be_bytes());
            (Some(identity.xtr_id), None)
        }
        Registrant::Site(name, address) => {
            digest.update(name.as_bytes());
            (None, *address)
        }
    };
    let digest = digest.finalize();
    (xtr_id, address, std::array::from_fn(|index| digest[index]))
}
