//! The Map-Server's Info-Replies (§5.2).
//!
//! A source address can be forged, so a reply must not be a way to multiply traffic. It is no
//! larger than its request, which our routers pad for that. Others do not pad, so a signed request
//! also gets one larger reply, and a copy of it gets none.

use std::net::IpAddr;

use rand::Rng;
use waypost_map_cache::PrefixTrie;
use waypost_time::KeyedBuckets;
use waypost_wire::{Auth, EidPrefix, Info, Key, NatInfo, Nonce};

use crate::context::{Context, Received};
use crate::recent::Recent;
use crate::{Counter, Reject, Settings};

/// Messages a second for one address. Many routers can share a NAT.
const RATE: u32 = 1000;
/// When the router is to ask for the relays again.
const TTL_MINUTES: u32 = 15;

/// It is made on first use, since most routers never need it.
#[derive(Default)]
pub(super) struct SourceLimit(Option<KeyedBuckets>);

impl SourceLimit {
    /// Messages that are signed, or come from a bound port, have a limit of their own. Otherwise
    /// a neighbour behind the same NAT could use it up.
    pub fn admit(
        &mut self,
        source: IpAddr,
        is_known: bool,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let buckets = self
            .0
            .get_or_insert_with(|| KeyedBuckets::new(cx.rng.random()));
        buckets
            .admit((source, is_known), cx.now, RATE)
            .then_some(())
            .ok_or(Reject::RateLimited)
    }
}

#[derive(Default)]
pub(super) struct InfoResponder {
    site_keys: PrefixTrie<Vec<Key>>,
    relays: Vec<IpAddr>,
    amplified: Recent<Nonce, (), 65_536>,
    limit: SourceLimit,
}

impl InfoResponder {
    pub fn configure(&mut self, settings: &Settings) {
        self.relays = settings
            .nat
            .relays
            .iter()
            .map(|relay| relay.address)
            .collect();
        self.site_keys = PrefixTrie::default();
        for site in settings.map_server.iter().flat_map(|server| &server.sites) {
            for &prefix in &site.prefixes {
                let mut keys = self.site_keys.get(prefix).cloned().unwrap_or_default();
                keys.extend(site.keys.iter().cloned());
                self.site_keys.insert(prefix, keys);
            }
        }
    }

    /// A request without a MAC, such as `lig`'s, is told its address and nothing else.
    pub fn answer(
        &mut self,
        from: Received<'_>,
        request: Info,
        auth: Auth,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let key = match auth.is_unauthenticated() {
            true => None,
            false => Some(self.signer(from, request.prefix.eid_prefix(), auth)?),
        };
        let source = from.remote.ip();
        let relays = self
            .relays
            .iter()
            .copied()
            .filter(|relay| key.is_some() && relay.is_ipv4() == source.is_ipv4());
        let reply = Info {
            ttl_minutes: TTL_MINUTES,
            answer: Some(NatInfo {
                public: from.remote,
                seen_by: from.local,
                relays: relays.collect(),
            }),
            ..request
        };
        let bytes = reply.encode(key.as_ref().map(|key| (key, auth.mac_length())));
        if bytes.len() > from.bytes.len() {
            key.as_ref().ok_or(Reject::AuthFailure)?;
            if self.amplified.contains_key(&reply.nonce) {
                return Err(Reject::Replay);
            }
            self.amplified.insert(reply.nonce, ());
        }
        self.limit.admit(source, key.is_some(), cx)?;
        cx.counters.count(Counter::InfoRepliesSent);
        cx.send(Some(from.local), from.remote, bytes);
        Ok(())
    }

    fn signer(
        &self,
        from: Received<'_>,
        prefix: Option<EidPrefix>,
        auth: Auth,
    ) -> Result<Key, Reject> {
        let mut sites = self
            .site_keys
            .covering(prefix.ok_or(Reject::UnsupportedAddress)?)
            .peekable();
        sites.peek().ok_or(Reject::NotInSite)?;
        let key = sites.find_map(|(_, keys)| from.signed_by(auth, keys));
        key.cloned().ok_or(Reject::AuthFailure)
    }
}
