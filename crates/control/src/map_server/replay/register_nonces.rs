//! The nonce of each ETR's last Map-Register (RFC 9301 §5.6).

use std::net::{IpAddr, Ipv4Addr};

use sha2::{Digest, Sha256};
use waypost_wire::{Key, MapRegister, Nonce, XtrId};

use super::stored_map::StoredMap;
use crate::RestoreError;
use crate::context::Context;
use crate::map_server::registry::Registrant;
use crate::stored::{Stored, Tag};

const MAX_REGISTRANTS: usize = 1 << 18;

/// No ETR has this address. It stands for the highest nonce of a site's ETRs that have no xTR-ID.
const ANY: IpAddr = IpAddr::V4(Ipv4Addr::UNSPECIFIED);

/// The RFC keeps a nonce per xTR-ID and key. The key stands here as a digest, which follows it when
/// a site is renamed or shares it with another.
type SenderAndKey = (Option<XtrId>, Option<IpAddr>, [u8; 8]);

pub(crate) struct RegisterNonces(StoredMap<SenderAndKey, Nonce>);

impl RegisterNonces {
    pub fn restore(stored: &Stored) -> Result<Self, RestoreError> {
        StoredMap::restore(Tag::RegisterNonce, MAX_REGISTRANTS, stored).map(Self)
    }

    pub fn last(&self, registrant: &Registrant, key: &Key) -> Option<Nonce> {
        self.0.get(&name(registrant, key))
    }

    /// The nonce that a Map-Register must exceed.
    ///
    /// Without an xTR-ID, only its source address tells whose it is, and the MAC does not cover that.
    /// So a new address starts its own count only if the Map-Register lists it as a locator, or asks
    /// to merge. Otherwise anyone could replay a Map-Register from another address.
    pub fn to_exceed(
        &self,
        registrant: &Registrant,
        key: &Key,
        register: &MapRegister,
    ) -> Option<Nonce> {
        let name @ (xtr_id, address, digest) = name(registrant, key);
        self.0.get(&name).or_else(|| {
            let mut locators = register.records.iter().flat_map(|record| &record.locators);
            let is_new_etr = register.merge || locators.any(|l| l.address.ip() == address);
            let highest = self
                .0
                .get(&(xtr_id, Some(ANY), digest))
                .filter(|_| !is_new_etr);
            // Version 0.1.0 stored one nonce for all of a site's ETRs, under no address.
            highest.or(self.0.get(&(xtr_id, None, digest)))
        })
    }

    pub fn set(&mut self, by: &Registrant, key: &Key, last: Nonce, cx: &mut Context) {
        let name @ (xtr_id, address, digest) = name(by, key);
        self.0.set(name, last, cx);
        if address.is_some() {
            self.0.remove(&(xtr_id, None, digest), cx);
            let any = (xtr_id, Some(ANY), digest);
            if self
                .0
                .get(&any)
                .is_none_or(|highest| last.is_after(highest))
            {
                self.0.set(any, last, cx);
            }
        }
    }
}

fn name(registrant: &Registrant, key: &Key) -> SenderAndKey {
    let mut digest = Sha256::new_with_prefix(b"register nonce").chain_update(key.expose_secret());
    let (xtr_id, address) = match registrant {
        Registrant::Xtr(identity) => {
            digest.update(identity.site_id.0.to_be_bytes());
            (Some(identity.xtr_id), None)
        }
        Registrant::Address(name, address) => {
            digest.update(name.as_bytes());
            (None, Some(*address))
        }
    };
    let digest = digest.finalize();
    (xtr_id, address, std::array::from_fn(|index| digest[index]))
}
