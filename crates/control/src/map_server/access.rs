//! Who sent a Map-Request, and what the subscriber list lets them do (RFC 9437 §1.1).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use waypost_time::{Moment, TokenBucket};
use waypost_wire::{Address, CONTROL_PORT, Ecm, EidPrefix, Identity, Key, MapRequest, XtrId};

use super::database::ServedMappings;
use super::key_binding::{Credentials, KeyBindings, KeySet};
use super::request::Request;
use crate::context::{Context, Received};
use crate::pubsub::publisher::Endpoint;
use crate::pubsub::{self, Cached};
use crate::{MapServerSettings, Reject, Subscriber};

/// A request without IDs may have to be tried with many subscribers' keys. It gets this many tries,
/// and all requests together `KEY_TRIES_PER_SECOND` more, so that junk cannot occupy the server.
const FREE_KEY_TRIES: usize = 16;
const KEY_TRIES_PER_SECOND: u32 = 50_000;
const MAX_DAEMONS: usize = 1 << 16;

pub(crate) struct Access {
    settings: Arc<MapServerSettings>,
    key_tries: TokenBucket,
    /// The Waypost routers that are known to have port 4342 at an address. Another xTR-ID at that
    /// address, such as `lig`'s, cannot be listening there.
    daemons: BTreeMap<IpAddr, XtrId>,
}

/// Leave to read a prefix.
pub(crate) struct Permit {
    /// The shortest prefix that an answer may have.
    pub shortest: u8,
    /// Present if the request subscribes, and its xTR and this server have a key (RFC 9437 §7.1).
    pub subscriber: Option<Sender>,
}

/// An xTR that may subscribe.
pub(crate) struct Sender {
    pub endpoint: Endpoint,
    pub credentials: Credentials,
}

impl Access {
    pub fn new(settings: &Arc<MapServerSettings>) -> Self {
        Self {
            settings: settings.clone(),
            key_tries: TokenBucket::default(),
            daemons: BTreeMap::new(),
        }
    }

    pub fn configure(&mut self, settings: &Arc<MapServerSettings>) {
        self.settings = settings.clone();
    }

    /// Finds where a request came from, and unwraps its one-time key.
    pub fn identify<'a>(
        &mut self,
        from: Received<'a>,
        ecm: Option<&'a Ecm>,
        message: &'a MapRequest,
        has_site_id: bool,
        now: Moment,
    ) -> Result<Request<'a>, Reject> {
        let trusted = &self.settings.trusted_resolvers;
        let resolver = trusted.iter().position(|r| r.address == from.remote.ip());
        let origin = match (ecm, resolver) {
            (Some(ecm), Some(_)) => ecm.source,
            (Some(ecm), None) => SocketAddr::new(from.remote.ip(), ecm.source.port()),
            (None, _) => from.remote,
        };
        let mut rlocs: Vec<IpAddr> = message.itr_rlocs.iter().filter_map(Address::ip).collect();
        rlocs.retain(|&rloc| from.may_answer(rloc));
        rlocs.sort_by_key(|&rloc| (rloc != origin.ip(), rloc.is_ipv4() != from.local.is_ipv4()));
        if rlocs.is_empty() && message.itr_rlocs != [Address::None] {
            return Err(Reject::NoReturnAddress);
        }
        let mut request = Request {
            from,
            ecm,
            message,
            has_site_id,
            origin,
            both_ports: false,
            rlocs,
            resolver,
            otk: None,
            lisp_sec_key: None,
            found_new: false.into(),
        };
        if let Some(security) = ecm.and_then(|ecm| ecm.security.as_ref()) {
            let keys: Vec<&Key> = match resolver {
                Some(index) => trusted[index].lisp_sec_keys.iter().collect(),
                None => {
                    // A plain request has no IDs, so any entry that names only IDs may be its sender's.
                    let by_ids = (self.settings.subscribers.iter())
                        .filter(|entry| entry.rlocs.is_empty() && message.identity.is_none());
                    self.known(&request)
                        .chain(by_ids)
                        .flat_map(|entry| &entry.lisp_sec_keys)
                        .collect()
                }
            };
            let mut tries = self.key_tries;
            let unwrapped = (keys.into_iter().filter(|key| key.id() == security.key_id()))
                .enumerate()
                .take_while(|(tried, _)| {
                    *tried < FREE_KEY_TRIES || tries.admit(now, KEY_TRIES_PER_SECOND)
                })
                .find_map(|(_, key)| {
                    Some((security.unwrap_otk(message.nonce, key).ok()?, key.clone()))
                });
            self.key_tries = tries;
            // RFC 9303 §6.5: the whole message is discarded.
            let (otk, key) = unwrapped.ok_or(Reject::AuthFailure)?;
            request.lisp_sec_key = resolver.is_none().then_some(key);
            request.otk = Some(otk);
        }
        if !has_site_id && !self.known(&request).any(|entry| entry.lenient) {
            return Err(Reject::Malformed);
        }
        request.both_ports = self.may_listen_on_both_ports(&request);
        Ok(request)
    }

    /// A plain request is judged by its address, so that leaving out the IDs escapes no policy.
    pub fn to_read(&self, request: &Request<'_>, prefix: EidPrefix) -> Option<Permit> {
        let permit = |shortest| Permit {
            shortest,
            subscriber: None,
        };
        let identity = request.message.identity;
        if request.lisp_sec_key.is_some() {
            // The key stands for the IDs that a plain request does not have.
            let mut entries = self.settings.subscribers.iter().filter(|entry| {
                may_use(request, entry)
                    && has_address(entry, &request.origin.ip())
                    && (identity.is_none() || has_ids(entry, identity))
            });
            return entries.find_map(|entry| allowed(entry, prefix).map(permit));
        }
        if self.known(request).next().is_none() {
            return self.settings.answer_anyone.then(|| permit(0));
        }
        // An entry whose only key is for LISP-SEC lends nothing to a request without that key, unless
        // the address alone gives the right: every entry that has the address allows the prefix.
        let by_address = |entry: &Subscriber| {
            !entry.rlocs.is_empty() && self.known(request).all(|e| allowed(e, prefix).is_some())
        };
        let unprotected = request.resolver.is_none();
        let needs_key = |e: &Subscriber| e.pubsub_keys.is_empty() && !e.lisp_sec_keys.is_empty();
        self.known(request)
            .filter(|entry| {
                (identity.is_none() || has_ids(entry, identity)) && may_use(request, entry)
            })
            .filter(|entry| !(unprotected && needs_key(entry)) || by_address(entry))
            .find_map(|entry| allowed(entry, prefix).map(permit))
    }

    /// Every address and ID in a request to subscribe or unsubscribe must be on one entry.
    pub fn to_subscribe(
        &self,
        request: &Request<'_>,
        prefix: EidPrefix,
        bindings: &KeyBindings,
        now: Moment,
    ) -> Option<Permit> {
        self.authorizing(request, bindings, now)
            .find_map(|(entry, credentials)| {
                Some(Permit {
                    shortest: allowed(entry, prefix)?,
                    subscriber: sender(request, entry, credentials),
                })
            })
    }

    /// A reset reads nothing, so the entry's prefixes do not matter.
    pub fn to_reset(
        &self,
        request: &Request<'_>,
        bindings: &KeyBindings,
        now: Moment,
    ) -> Option<Sender> {
        let (entry, credentials) = self.authorizing(request, bindings, now).next()?;
        sender(request, entry, credentials)
    }

    /// The shortest prefix that this server may speak for, given who passed the request on.
    pub fn authority(
        &self,
        request: &Request<'_>,
        prefix: EidPrefix,
        database: &ServedMappings,
    ) -> u8 {
        let Some(index) = request.resolver else {
            return 0;
        };
        shortest_within(&self.settings.trusted_resolvers[index].prefixes, prefix)
            .or_else(|| Some(database.site_prefix(prefix)?.length()))
            .unwrap_or(prefix.length())
    }

    /// The endpoint of an existing subscription with the keys and options that the subscriber list
    /// now has for it. `None` if the list no longer permits the subscription.
    pub fn recheck(
        &self,
        mut endpoint: Endpoint,
        scope: EidPrefix,
        bindings: &mut KeyBindings,
        cx: &mut Context,
    ) -> Option<Endpoint> {
        let (identity, derived) = (endpoint.identity, endpoint.derived);
        let listed = self.listed(endpoint.rlocs.clone(), identity);
        let mut entries = listed
            .filter(|entry| allowed(entry, scope).is_some())
            .peekable();
        let (first, bound) = (*entries.peek()?, bindings.keys(identity.xtr_id));
        let holder = entries.find(|entry| {
            bound.is_none_or(|keys| Credentials::new(entry, derived).may_act_for(keys))
        });
        // A pre-shared key may have been replaced. A derived key falls with the key that wrapped it.
        let entry = holder.or((!derived).then_some(first))?;
        if !derived {
            endpoint.keys.clone_from(&entry.pubsub_keys);
        } else if bound.is_some() {
            bindings.bind(identity.xtr_id, &KeySet::lisp_sec(&entry.lisp_sec_keys), cx);
        }
        (endpoint.mac_length, endpoint.lenient) = (entry.mac_length, entry.lenient);
        (!endpoint.keys.is_empty() && !endpoint.rlocs.is_empty()).then_some(endpoint)
    }

    /// Also notes the address of a request that only a Waypost router sends: a reset or a refresh.
    fn may_listen_on_both_ports(&mut self, request: &Request<'_>) -> bool {
        let (message, address) = (request.message, request.origin.ip());
        let subscribed = message.records.iter().find(|record| record.notify);
        let Some((Identity { xtr_id, .. }, record)) = message.identity.zip(subscribed) else {
            return false;
        };
        let prefix = record.prefix.eid_prefix();
        let is_refresh =
            prefix.is_some_and(|p| Cached::read(message.source_eid.eid(), p) != Cached::Nothing);
        if request.origin.port() != CONTROL_PORT {
            // A Waypost router behind a NAT has another port, and listens there.
            return !is_refresh
                && self
                    .daemons
                    .get(&address)
                    .is_none_or(|daemon| *daemon == xtr_id);
        }
        if is_refresh || (request.rlocs.is_empty() && prefix == Some(pubsub::everything())) {
            if self.daemons.len() >= MAX_DAEMONS {
                self.daemons.pop_first();
            }
            self.daemons.insert(address, xtr_id);
        }
        false
    }

    /// The entries that describe the sender of a request with IDs, and whose keys may act for them.
    fn authorizing(
        &self,
        request: &Request<'_>,
        bindings: &KeyBindings,
        now: Moment,
    ) -> impl Iterator<Item = (&Subscriber, Credentials)> {
        let identity = request.message.identity.unwrap_or_default();
        // A trusted Map-Resolver has checked the source address.
        let source = request.resolver.is_none().then_some(request.origin.ip());
        self.listed(
            request.rlocs.iter().copied().chain(source).collect(),
            identity,
        )
        .filter(move |entry| may_use(request, entry))
        .map(move |entry| (entry, Credentials::new(entry, request.otk.is_some())))
        .filter(move |(_, credentials)| bindings.admits(identity.xtr_id, credentials, now))
    }

    /// The entries that have all of `addresses`, and the IDs.
    fn listed(
        &self,
        addresses: Vec<IpAddr>,
        identity: Identity,
    ) -> impl Iterator<Item = &Subscriber> {
        // An xTR-ID that one entry names is not for the others' xTRs to use.
        let entries = self.settings.subscribers.iter();
        let reserved = entries.clone().any(|e| e.xtr_id == Some(identity.xtr_id));
        entries.filter(move |entry| {
            (!reserved || entry.xtr_id.is_some())
                && has_ids(entry, Some(identity))
                && addresses.iter().all(|address| has_address(entry, address))
        })
    }

    /// The entries that have the sender's address, and those without addresses that have its IDs.
    fn known(&self, request: &Request<'_>) -> impl Iterator<Item = &Subscriber> + use<'_> {
        let identity = request.message.identity;
        let address = match request.resolver {
            None => Some(request.origin.ip()),
            Some(_) => request.rlocs.first().copied(),
        };
        (self.settings.subscribers.iter()).filter(move |entry| match entry.rlocs.is_empty() {
            true => has_ids(entry, identity),
            false => address.is_some_and(|address| has_address(entry, &address)),
        })
    }
}

/// Only an entry that has the key which authenticated a request can authorize it.
fn may_use(request: &Request<'_>, entry: &Subscriber) -> bool {
    (request.has_site_id || entry.lenient)
        && (request.lisp_sec_key.as_ref()).is_none_or(|key| entry.lisp_sec_keys.contains(key))
}

fn has_address(entry: &Subscriber, address: &IpAddr) -> bool {
    entry.rlocs.is_empty() || entry.rlocs.iter().any(|rlocs| rlocs.contains(address))
}

fn has_ids(entry: &Subscriber, identity: Option<Identity>) -> bool {
    (entry.xtr_id).is_none_or(|id| identity.is_some_and(|identity| identity.xtr_id == id))
        && (entry.site_id).is_none_or(|id| identity.is_some_and(|identity| identity.site_id == id))
}

/// The length of the widest prefix around `prefix` that the entry may read.
fn allowed(entry: &Subscriber, prefix: EidPrefix) -> Option<u8> {
    match entry.prefixes.is_empty() {
        true => Some(0),
        false => shortest_within(&entry.prefixes, prefix),
    }
}

fn shortest_within(allowed: &[EidPrefix], prefix: EidPrefix) -> Option<u8> {
    let around = allowed.iter().filter(|allowed| allowed.covers(prefix));
    around.map(|allowed| allowed.length()).min()
}

fn sender(request: &Request<'_>, entry: &Subscriber, credentials: Credentials) -> Option<Sender> {
    let endpoint = Endpoint {
        identity: request.message.identity?,
        rlocs: match request.rlocs.is_empty() {
            true => vec![request.origin.ip()],
            false => request.rlocs.clone(),
        },
        port: request.origin.port(),
        both_ports: request.both_ports && !entry.lenient,
        local: Some(request.from.local),
        keys: match &request.otk {
            Some(otk) => vec![otk.pubsub_key(request.message.nonce)],
            None => entry.pubsub_keys.clone(),
        },
        derived: request.otk.is_some(),
        mac_length: entry.mac_length,
        lenient: entry.lenient,
    };
    (!endpoint.keys.is_empty()).then_some(Sender {
        endpoint,
        credentials,
    })
}
