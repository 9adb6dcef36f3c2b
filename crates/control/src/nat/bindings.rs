//! A relay's bindings: for each prefix, the public address and port of the router that has it.
//!
//! A binding is for one prefix, and not for all of a router's. A site's key vouches only for the
//! site's own prefixes, so no site can move another's by using its xTR-ID.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use waypost_map_cache::{Binding, PrefixTrie};
use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{EidPrefix, Identity, Nonce, SiteId, XtrId};

use super::rows::BindingRow;
use crate::context::Context;
use crate::view::PAGE;
use crate::{Cursor, Page, Reject};

/// A little longer than a registration lasts (RFC 9301 §8.2).
const LIFETIME: Duration = Duration::from_secs(210);
pub(super) const LOWEST_IDENTITY: Identity = Identity {
    xtr_id: XtrId([0; 16]),
    site_id: SiteId(0),
};

/// The Map-Register behind a binding.
#[derive(Clone, Copy)]
pub(super) struct AcceptedRegister {
    pub identity: Identity,
    pub nonce: Nonce,
    /// It named its own public address under its MAC. Such a sender's nonces count up.
    pub signed_address: bool,
}

struct Bound {
    binding: Arc<Binding>,
    accepted: AcceptedRegister,
    since: Moment,
    alarm: Alarm,
}

#[derive(Default)]
pub(super) struct Bindings {
    all: BTreeMap<(EidPrefix, Identity), Bound>,
    /// Of the routers that have one prefix, the one that came last, as at the Map-Server.
    newest: PrefixTrie<Arc<Binding>>,
    /// How many bindings lead to each address and port.
    endpoints: BTreeMap<SocketAddr, usize>,
    expiries: Timers<(EidPrefix, Identity)>,
}

impl Bindings {
    pub fn for_forwarding(&self) -> &PrefixTrie<Arc<Binding>> {
        &self.newest
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn leads_to(&self, public: SocketAddr) -> bool {
        self.endpoints.contains_key(&public)
    }

    pub fn set(
        &mut self,
        prefix: EidPrefix,
        mut accepted: AcceptedRegister,
        binding: Binding,
        limit: usize,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let (key, public) = ((prefix, accepted.identity), binding.public());
        match self.all.get(&key) {
            Some(old) if accepted.may_replace(old.accepted) => {}
            // The answers of two Map-Servers can come in either order.
            Some(old) if old.binding.public() == public => accepted = old.accepted,
            Some(_) => return Err(Reject::Replay),
            None if self.all.len() >= limit => return Err(Reject::BindingsFull),
            None => {}
        }
        let since = self.take(key).map_or(cx.now, |old| old.since);
        let mut alarm = Alarm::default();
        self.expiries.set(key, &mut alarm, cx.now + LIFETIME);
        *self.endpoints.entry(public).or_default() += 1;
        let bound = Bound {
            binding: Arc::new(binding),
            accepted,
            since,
            alarm,
        };
        self.all.insert(key, bound);
        self.publish(prefix, cx);
        Ok(())
    }

    pub fn remove(
        &mut self,
        prefix: EidPrefix,
        accepted: AcceptedRegister,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let key = (prefix, accepted.identity);
        if self
            .all
            .get(&key)
            .is_some_and(|old| !accepted.may_replace(old.accepted))
        {
            return Err(Reject::Replay);
        }
        self.take(key);
        self.publish(prefix, cx);
        Ok(())
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.expiries.next()
    }

    pub fn expire(&mut self, cx: &mut Context) {
        for key in self.expiries.due(cx.now) {
            self.take(key);
            self.publish(key.0, cx);
        }
    }

    pub fn rows(&self, from: Cursor, now: Moment) -> Page<BindingRow> {
        let start = from
            .prefix
            .or_else(|| self.newest.iter().next().map(|(prefix, _)| prefix));
        let mut prefixes = start
            .into_iter()
            .flat_map(|start| self.newest.iter_from(start));
        let rows = prefixes.by_ref().take(PAGE).flat_map(|(prefix, _)| {
            self.bound(prefix).map(move |bound| BindingRow {
                prefix: prefix.net(),
                instance_id: prefix.instance().0,
                xtr_id: bound.accepted.identity.xtr_id,
                public_address: bound.binding.path.address(),
                public_port: bound.binding.port,
                uptime_seconds: now.since(bound.since).as_secs(),
                expires_seconds: (bound.binding.confirmed + LIFETIME).since(now).as_secs(),
            })
        });
        let rows = rows.collect();
        let next = prefixes.next().map(|(prefix, _)| Cursor {
            prefix: Some(prefix),
            ..Cursor::default()
        });
        Page { rows, next }
    }

    fn bound(&self, prefix: EidPrefix) -> impl Iterator<Item = &Bound> {
        let onwards = self.all.range((prefix, LOWEST_IDENTITY)..);
        onwards.map_while(move |(key, bound)| (key.0 == prefix).then_some(bound))
    }

    fn take(&mut self, key: (EidPrefix, Identity)) -> Option<Bound> {
        let mut bound = self.all.remove(&key)?;
        self.expiries.cancel(key, &mut bound.alarm);
        if let Entry::Occupied(mut count) = self.endpoints.entry(bound.binding.public()) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
        Some(bound)
    }

    fn publish(&mut self, prefix: EidPrefix, cx: &mut Context) {
        let newest = self.bound(prefix).max_by_key(|bound| bound.since);
        match newest.map(|bound| Arc::clone(&bound.binding)) {
            Some(binding) => self.newest.insert(prefix, binding),
            None => self.newest.remove(prefix),
        };
        cx.snapshot_changed = true;
    }
}

impl AcceptedRegister {
    /// Once a router has signed its address, only a later Map-Register that does so too counts.
    fn may_replace(self, old: Self) -> bool {
        !old.signed_address || (self.signed_address && self.nonce.is_after(old.nonce))
    }
}
