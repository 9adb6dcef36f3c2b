//! The whole interface of the control plane.

use std::collections::VecDeque;

use rand::SeedableRng;
use rand::rngs::StdRng;
use waypost_map_cache::{Change, LocatorPool, Snapshot};
use waypost_time::Moment;
use waypost_wire::Identity;

use crate::context::{Context, Received};
use crate::itr::Itr;
use crate::roles::Roles;
use crate::view::*;
use crate::{BindingRow, Counter, Counters, Input, NatRow, Output, Reject, RestoreError, Settings};

/// After each [`Router::handle`], or each batch of them, the caller must:
///
/// 1. take every output with [`Router::poll_output`];
/// 2. hand forwarding the result of [`Router::take_snapshot`], and carry out the changes to
///    forwarding and to the store;
/// 3. only then send the datagrams;
/// 4. give [`Input::Timeout`] at [`Router::next_deadline`].
pub struct Router {
    cx: Context,
    roles: Roles,
}

impl Router {
    /// `stored` is all that earlier runs left through [`Output::Store`], and `seed` must be secret.
    /// The roles cannot be changed later.
    pub fn new(
        settings: Settings,
        identity: Identity,
        stored: &[(Vec<u8>, Vec<u8>)],
        seed: [u8; 32],
        now: Moment,
    ) -> Result<Self, RestoreError> {
        let mut cx = Context {
            now,
            rng: StdRng::from_seed(seed),
            identity,
            rlocs: Vec::new(),
            nat: Default::default(),
            locators: LocatorPool::default(),
            message_size: settings.message_size,
            rfc_timers: settings.rfc_timers,
            reachability: settings.reachability.clone(),
            snapshot_changed: true,
            outdated: Vec::new(),
            sent_register_to_relay: false,
            counters: Counters::default(),
            outputs: VecDeque::new(),
        };
        let roles = Roles::new(settings, stored, &mut cx)?;
        let mut router = Self { cx, roles };
        router.watch_new_mappings(0);
        Ok(router)
    }

    pub fn handle(&mut self, now: Moment, input: Input<'_>) {
        let Self { cx, roles } = self;
        cx.now = now;
        let earlier_outputs = cx.outputs.len();
        match input {
            Input::Datagram {
                local,
                remote,
                bytes,
            } => {
                cx.counters.count(Counter::Received);
                let datagram = Received {
                    local,
                    remote,
                    bytes,
                };
                if let Err(reason) = roles.receive(datagram, cx) {
                    cx.reject(remote.ip(), reason);
                }
            }
            Input::FromRelay { relay, bytes } => {
                cx.counters.count(Counter::Received);
                if let Err(reason) = roles.receive_from_relay(relay, &bytes, cx) {
                    cx.reject(relay, reason);
                }
            }
            Input::Timeout => roles.timeout(cx),
            Input::Observed(observation) => roles.observe(observation, cx),
            Input::Rlocs(rlocs) => roles.set_rlocs(rlocs, cx),
            Input::Host(event) => {
                if let Some(etr) = &mut roles.etr {
                    etr.host_event(event, cx);
                }
            }
            Input::Command(command) => {
                if let Some(itr) = &mut roles.itr {
                    itr.command(command, cx);
                }
            }
            Input::Reconfigure(settings) => roles.reconfigure(*settings, cx),
            Input::Stop => roles.stop(cx),
        }
        roles.follow_discovery(cx);
        if std::mem::take(&mut cx.sent_register_to_relay) {
            roles.nat.discovery.register_sent(now);
        }
        for eid in std::mem::take(&mut cx.outdated) {
            if let Some(itr) = &mut roles.itr {
                itr.verify(eid, cx);
            }
        }
        self.watch_new_mappings(earlier_outputs);
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    /// When to give [`Input::Timeout`]. It can be in the past, when long work is done in slices.
    pub fn next_deadline(&self) -> Option<Moment> {
        self.roles.next_deadline()
    }

    /// What forwarding should read, if that changed since the last call.
    pub fn take_snapshot(&mut self) -> Option<Snapshot> {
        std::mem::take(&mut self.cx.snapshot_changed).then(|| self.snapshot())
    }

    pub fn snapshot(&self) -> Snapshot {
        let Roles { itr, etr, .. } = &self.roles;
        Snapshot {
            mappings: self.roles.mappings(),
            petrs: itr.as_ref().and_then(Itr::petrs),
            local: etr
                .as_ref()
                .map(|etr| etr.local().clone())
                .unwrap_or_default(),
            nat: self.roles.nat.forwarding(),
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    pub fn sizes(&self) -> Sizes {
        let mut sizes = Sizes {
            bindings: self.roles.nat.binding_count(),
            ..Sizes::default()
        };
        if let Some(itr) = &self.roles.itr {
            itr.measure(&mut sizes);
        }
        if let Some(server) = &self.roles.map_server {
            server.measure(&mut sizes);
        }
        sizes
    }

    pub fn resolvers(&self) -> Vec<ResolverRow> {
        self.roles
            .itr
            .as_ref()
            .map(Itr::resolver_rows)
            .unwrap_or_default()
    }

    pub fn locators(&self, now: Moment) -> Vec<LocatorRow> {
        self.roles.reachability.rows(now, &self.cx)
    }

    pub fn nat(&self) -> Vec<NatRow> {
        self.roles.nat.discovery.rows()
    }

    /// `None` without the role, like the tables below.
    pub fn subscriptions(&self, from: Cursor, now: Moment) -> Option<Page<SubscriptionRow>> {
        Some(self.roles.itr.as_ref()?.subscription_rows(from, now))
    }

    pub fn sites(&self, from: Cursor, now: Moment) -> Option<Page<SiteRow>> {
        Some(self.roles.map_server.as_ref()?.site_rows(from, now))
    }

    pub fn subscribers(&self, from: Cursor, now: Moment) -> Option<Page<SubscriberRow>> {
        Some(self.roles.map_server.as_ref()?.subscriber_rows(from, now))
    }

    pub fn bindings(&self, from: Cursor, now: Moment) -> Option<Page<BindingRow>> {
        self.roles.nat.binding_rows(from, now)
    }

    pub fn database(&self, from: Cursor, _now: Moment) -> Option<Page<DatabaseRow>> {
        Some(self.roles.etr.as_ref()?.tables().database(from))
    }

    pub fn dynamic_eids(&self, from: Cursor, now: Moment) -> Option<Page<DynamicEidRow>> {
        Some(self.roles.etr.as_ref()?.tables().dynamic_eids(from, now))
    }

    pub fn away(&self, from: Cursor, now: Moment) -> Option<Page<AwayRow>> {
        let tables = self.roles.etr.as_ref()?.tables();
        Some(tables.away(from, &self.roles.mappings(), now))
    }

    /// Has reachability monitor the locators of the mappings among the outputs from `first` on,
    /// and counts those that cannot be used.
    fn watch_new_mappings(&mut self, first: usize) {
        let reachability = &mut self.roles.reachability;
        let mut unusable = 0;
        for output in self.cx.outputs.range(first..) {
            if let Output::Forwarding(Change::Mapping {
                prefix,
                mapping: Some(mapping),
            }) = output
            {
                reachability.watch(*prefix, mapping, &self.cx);
                unusable += mapping.locator_set().map_or(0, |set| set.unusable().len());
            }
        }
        (0..unusable).for_each(|_| self.cx.counters.reject(Reject::UnsupportedAddress));
        reachability.send_early_probes(&mut self.cx);
    }
}
