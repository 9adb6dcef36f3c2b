//! The roles of one router, behind one socket: hands each input to those that it concerns.

use std::collections::VecDeque;

use rand::SeedableRng;
use rand::rngs::StdRng;
use waypost_map_cache::{LocatorPool, Moment, Observation, Snapshot};
use waypost_wire::Identity;

use crate::context::{Context, Received};
use crate::etr::Etr;
use crate::itr::Itr;
use crate::map_server::MapServer;
use crate::reachability::Reachability;
use crate::{
    Counter, Counters, Cursor, Input, LocalRloc, Output, Page, ResolverRow, RestoreError, Settings,
    SiteRow, Sizes, SubscriberRow, SubscriptionRow,
};

pub struct Router {
    pub(crate) cx: Context,
    pub(crate) itr: Option<Itr>,
    pub(crate) etr: Option<Etr>,
    pub(crate) reachability: Reachability,
    pub(crate) map_server: Option<MapServer>,
}

impl Router {
    /// `stored` is all that earlier runs left through [`Output::Store`], and `seed` must be secret.
    /// The roles are those of `settings` for good.
    pub fn new(
        settings: Settings,
        identity: Identity,
        stored: &[(Vec<u8>, Vec<u8>)],
        seed: [u8; 32],
        now: Moment,
    ) -> Result<Self, RestoreError> {
        let has_map_cache = settings.itr.is_some();
        let mut cx = Context {
            now,
            rng: StdRng::from_seed(seed),
            identity,
            rlocs: Vec::new(),
            locators: LocatorPool::default(),
            message_size: settings.message_size,
            reachability: settings.reachability,
            snapshot_changed: true,
            doubted: Vec::new(),
            counters: Counters::default(),
            outputs: VecDeque::new(),
        };
        let mut router = Self {
            itr: settings
                .itr
                .map(|itr| Itr::new(itr, stored, &mut cx))
                .transpose()?,
            etr: settings
                .etr
                .map(|etr| Etr::new(etr, has_map_cache, stored, &mut cx))
                .transpose()?,
            map_server: (settings.map_server)
                .map(|server| MapServer::new(server, stored, &mut cx))
                .transpose()?,
            reachability: Reachability::new(&mut cx),
            cx,
        };
        router.watch_new_mappings(0);
        Ok(router)
    }

    pub fn handle(&mut self, now: Moment, input: Input<'_>) {
        self.cx.now = now;
        let earlier_outputs = self.cx.outputs.len();
        match input {
            Input::Datagram {
                local,
                remote,
                bytes,
            } => {
                self.cx.counters.count(Counter::Received);
                if let Err(reason) = self.receive(Received {
                    local,
                    remote,
                    bytes,
                }) {
                    self.cx.reject(remote.ip(), reason);
                }
            }
            Input::Timeout => self.timeout(),
            Input::Observed(observation) => self.observe(observation),
            Input::Rlocs(rlocs) => self.set_rlocs(rlocs),
            Input::Host(event) => {
                if let Some(etr) = &mut self.etr {
                    etr.host_event(event, &mut self.cx);
                }
            }
            Input::Command(command) => {
                if let Some(itr) = &mut self.itr {
                    itr.command(command, &mut self.cx);
                }
            }
            Input::Reconfigure(settings) => self.reconfigure(*settings),
            Input::Stop => self.stop(),
        }
        self.refresh_doubted();
        self.watch_new_mappings(earlier_outputs);
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.cx.outputs.pop_front()
    }

    /// When to give [`Input::Timeout`]. It can be in the past, when long work is done in slices.
    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [
            self.itr.as_ref().and_then(Itr::next_deadline),
            self.etr.as_ref().and_then(Etr::next_deadline),
            self.map_server.as_ref().and_then(MapServer::next_deadline),
            self.reachability.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// What forwarding should read, if that changed since the last call.
    pub fn take_snapshot(&mut self) -> Option<Snapshot> {
        std::mem::take(&mut self.cx.snapshot_changed).then(|| self.snapshot())
    }

    pub fn snapshot(&self) -> Snapshot {
        let itr = self.itr.as_ref();
        Snapshot {
            mappings: itr.map(|itr| itr.mappings().clone()).unwrap_or_default(),
            petrs: itr.and_then(Itr::petrs),
            local: self
                .etr
                .as_ref()
                .map(|etr| etr.local().clone())
                .unwrap_or_default(),
        }
    }

    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    pub fn sizes(&self) -> Sizes {
        let mut sizes = Sizes::default();
        if let Some(itr) = &self.itr {
            itr.measure(&mut sizes);
        }
        if let Some(server) = &self.map_server {
            server.measure(&mut sizes);
        }
        sizes
    }

    pub fn resolvers(&self) -> Vec<ResolverRow> {
        self.itr
            .as_ref()
            .map(Itr::resolver_rows)
            .unwrap_or_default()
    }

    /// `None` without the role, like the two tables below.
    pub fn subscriptions(&self, from: Cursor, now: Moment) -> Option<Page<SubscriptionRow>> {
        Some(self.itr.as_ref()?.subscription_rows(from, now))
    }

    pub fn sites(&self, from: Cursor, now: Moment) -> Option<Page<SiteRow>> {
        Some(self.map_server.as_ref()?.site_rows(from, now))
    }

    pub fn subscribers(&self, from: Cursor, now: Moment) -> Option<Page<SubscriberRow>> {
        Some(self.map_server.as_ref()?.subscriber_rows(from, now))
    }

    fn timeout(&mut self) {
        let cx = &mut self.cx;
        if let Some(server) = &mut self.map_server {
            server.timeout(cx);
        }
        if let Some(etr) = &mut self.etr {
            etr.timeout(cx);
        }
        if let Some(itr) = &mut self.itr {
            itr.timeout(cx);
        }
        if self.reachability.is_due(cx.now) {
            let mappings = self
                .itr
                .as_ref()
                .map(|itr| itr.mappings().clone())
                .unwrap_or_default();
            let siblings = self.etr.as_ref().and_then(Etr::siblings);
            self.reachability.round(&mappings, siblings, cx);
        }
    }

    fn observe(&mut self, observation: Observation) {
        let cx = &mut self.cx;
        if let Some(itr) = &mut self.itr {
            itr.observe(&observation, cx);
            self.reachability.observe(&observation, itr.mappings(), cx);
        }
        if let Some(etr) = &mut self.etr {
            etr.observe(&observation, self.itr.as_ref().map(Itr::mappings), cx);
        }
    }

    fn set_rlocs(&mut self, mut rlocs: Vec<LocalRloc>) {
        rlocs.sort_by_key(|rloc| (rloc.priority, rloc.address));
        if rlocs == self.cx.rlocs {
            return;
        }
        self.cx.rlocs = rlocs;
        // Registering comes first: others' traffic is being lost until it is done.
        if let Some(etr) = &mut self.etr {
            etr.rlocs_changed(&self.reachability.recent_peers(self.cx.now), &mut self.cx);
        }
        if let Some(itr) = &mut self.itr {
            itr.rlocs_changed(&mut self.cx);
        }
    }

    fn reconfigure(&mut self, settings: Settings) {
        let cx = &mut self.cx;
        cx.message_size = settings.message_size;
        if let (Some(server), Some(settings)) = (&mut self.map_server, settings.map_server) {
            server.reconfigure(settings, cx);
        }
        if let (Some(etr), Some(settings)) = (&mut self.etr, settings.etr) {
            etr.reconfigure(settings, cx);
        }
        if let (Some(itr), Some(settings)) = (&mut self.itr, settings.itr) {
            itr.reconfigure(settings, cx);
        }
        self.reachability.reconfigure(settings.reachability, cx);
    }

    fn stop(&mut self) {
        // The other way round, the withdrawal's publication would use up the unsubscription's nonce.
        if let Some(itr) = &mut self.itr {
            itr.stop(&mut self.cx);
        }
        if let Some(etr) = &mut self.etr {
            etr.stop(&mut self.cx);
        }
    }

    /// Shows reachability the map-cache entries that have come out since `first`.
    fn watch_new_mappings(&mut self, first: usize) {
        for output in self.cx.outputs.range(first..) {
            if let Output::Cache {
                prefix,
                mapping: Some(mapping),
            } = output
            {
                self.reachability.mapped(*prefix, mapping, &self.cx);
            }
        }
        self.reachability.probe_mapped(&mut self.cx);
    }

    /// Has the ITR ask again about EIDs whose mapping the other roles found reason to doubt.
    fn refresh_doubted(&mut self) {
        for eid in std::mem::take(&mut self.cx.doubted) {
            if let Some(itr) = &mut self.itr {
                itr.doubt(eid, &mut self.cx);
            }
        }
    }
}
