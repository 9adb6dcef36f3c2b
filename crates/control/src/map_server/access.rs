//! Who may ask about what (RFC 9437 §1.1).

use std::net::IpAddr;

use waypost_wire::{EidPrefix, Identity, Key};

use crate::{MapServerSettings, Subscriber};

/// What a request says about its sender.
#[derive(Clone, Copy)]
pub(super) struct Asker<'a> {
    /// Absent when a trusted Map-Resolver has checked it.
    pub source: Option<IpAddr>,
    pub rlocs: &'a [IpAddr],
    pub identity: Option<Identity>,
    /// The key that unwrapped its one-time key. Only entries that have it can authorize it.
    pub lisp_sec_key: Option<&'a Key>,
    /// It has an xTR-ID and no Site-ID, which only a lenient entry takes.
    pub lacks_site_id: bool,
}

impl Asker<'_> {
    fn may_use(&self, entry: &Subscriber) -> bool {
        (entry.lenient || !self.lacks_site_id)
            && (self.lisp_sec_key).is_none_or(|key| entry.lisp_sec_keys.contains(key))
    }
}

/// Leave to read around a prefix.
#[derive(Clone, Copy)]
pub(super) struct Permit<'a> {
    pub subscriber: Option<&'a Subscriber>,
    /// The shortest prefix that an answer may have.
    pub shortest: u8,
}

/// Every address and ID in a subscription request must be on one entry of the subscriber list.
pub(super) fn to_subscribe<'a>(
    settings: &'a MapServerSettings,
    asker: Asker<'_>,
    prefix: EidPrefix,
    admitted: impl Fn(&Subscriber) -> bool,
) -> Option<Permit<'a>> {
    let mut entries = listed(settings, asker).filter(|entry| admitted(entry));
    entries.find_map(|subscriber| permit(subscriber, prefix))
}

/// The entries of the subscriber list that describe the asker.
pub(super) fn listed<'a>(
    settings: &'a MapServerSettings,
    asker: Asker<'_>,
) -> impl Iterator<Item = &'a Subscriber> {
    // An xTR-ID that one entry names is not for the others' xTRs to use.
    let xtr_id = asker.identity.map(|identity| identity.xtr_id);
    let reserved = xtr_id.is_some()
        && settings
            .subscribers
            .iter()
            .any(|entry| entry.xtr_id == xtr_id);
    let entries = settings
        .subscribers
        .iter()
        .filter(move |entry| (!reserved || entry.xtr_id.is_some()) && asker.may_use(entry));
    entries.filter(move |subscriber| {
        let mut addresses = asker.source.iter().chain(asker.rlocs);
        addresses.all(|address| is_at(subscriber, address)) && is_named(subscriber, asker.identity)
    })
}

/// A plain request is judged by its address, so that leaving out the IDs escapes no policy.
pub(super) fn to_read<'a>(
    settings: &'a MapServerSettings,
    asker: Asker<'_>,
    prefix: EidPrefix,
) -> Option<Permit<'a>> {
    let mut entries = known(settings, asker).peekable();
    if entries.peek().is_none() {
        return settings.answer_anyone.then_some(Permit {
            subscriber: None,
            shortest: 0,
        });
    }
    let claimed = |s: &&Subscriber| asker.identity.is_none() || is_named(s, asker.identity);
    // An entry whose only key is for LISP-SEC lends nothing to a request without that key, unless
    // the address alone gives the right: every entry that has the address allows the prefix.
    let by_address = |entry: &Subscriber| {
        !entry.rlocs.is_empty() && known(settings, asker).all(|e| permit(e, prefix).is_some())
    };
    let unprotected = asker.source.is_some() && asker.lisp_sec_key.is_none();
    let needs_key = |e: &Subscriber| e.pubsub_keys.is_empty() && !e.lisp_sec_keys.is_empty();
    entries
        .filter(claimed)
        .filter(|entry| asker.may_use(entry))
        .filter(|entry| !(unprotected && needs_key(entry)) || by_address(entry))
        .find_map(|subscriber| permit(subscriber, prefix))
}

/// The entries of the subscriber list that have the asker's address, or failing one, its IDs.
pub(super) fn known<'a>(
    settings: &'a MapServerSettings,
    asker: Asker<'_>,
) -> impl Iterator<Item = &'a Subscriber> {
    let address = asker.source.or(asker.rlocs.first().copied());
    settings
        .subscribers
        .iter()
        .filter(move |subscriber| match subscriber.rlocs.is_empty() {
            true => is_named(subscriber, asker.identity),
            false => address.is_some_and(|address| is_at(subscriber, &address)),
        })
}

/// The length of the widest of `allowed` around `prefix`.
pub(super) fn shortest_within(allowed: &[EidPrefix], prefix: EidPrefix) -> Option<u8> {
    allowed
        .iter()
        .filter(|allowed| allowed.covers(prefix))
        .map(|allowed| allowed.length())
        .min()
}

fn permit(subscriber: &Subscriber, prefix: EidPrefix) -> Option<Permit<'_>> {
    let allowed = &subscriber.prefixes;
    let shortest = if allowed.is_empty() {
        0
    } else {
        shortest_within(allowed, prefix)?
    };
    Some(Permit {
        subscriber: Some(subscriber),
        shortest,
    })
}

fn is_at(subscriber: &Subscriber, address: &IpAddr) -> bool {
    subscriber.rlocs.is_empty() || subscriber.rlocs.iter().any(|rlocs| rlocs.contains(address))
}

fn is_named(subscriber: &Subscriber, identity: Option<Identity>) -> bool {
    subscriber
        .xtr_id
        .is_none_or(|id| identity.is_some_and(|identity| identity.xtr_id == id))
        && subscriber
            .site_id
            .is_none_or(|id| identity.is_some_and(|i| i.site_id == id))
}
