//! The Map-Server, which is also a Map-Resolver (RFC 9301 §8.3 and §8.4, RFC 9437).

mod access;
mod acks;
mod answer;
mod configured;
mod forward;
mod key_binding;
mod nesting;
mod notices;
mod outbox;
mod publish;
mod register;
mod registry;
mod replay;
mod reply;
mod request;
mod restore;
mod subscribe;
mod subscriptions;
mod unsubscribe;
mod view;

use rand::Rng;
use waypost_map_cache::Moment;

use self::answer::Database;
use self::configured::Configured;
use self::key_binding::KeyBindings;
use self::notices::Notices;
use self::register::Sites;
use self::replay::Memories;
use self::subscriptions::Subscriptions;
use crate::context::Context;
use crate::rate::{AddressLimiter, Pace};
use crate::stored::Stored;
use crate::{MapServerSettings, RestoreError};

pub(crate) struct MapServer {
    settings: MapServerSettings,
    sites: Sites,
    database: Database,
    subscriptions: Subscriptions,
    configured: Configured,
    notices: Notices,
    memories: Memories,
    bindings: KeyBindings,
    pace: Pace,
    reply_limiter: AddressLimiter,
    forward_limiter: AddressLimiter,
    /// Until then, a prefix may be missing only because its site has yet to register again.
    grace_ends: Option<Moment>,
}

impl MapServer {
    pub fn new(
        settings: MapServerSettings,
        stored: &Stored,
        cx: &mut Context,
    ) -> Result<Self, RestoreError> {
        let mut server = Self {
            sites: Sites::default(),
            database: Database::default(),
            subscriptions: Subscriptions::default(),
            configured: Configured::restore(stored)?,
            notices: Notices::default(),
            memories: Memories::restore(stored)?,
            bindings: KeyBindings::restore(stored, cx.now)?,
            pace: Pace::default(),
            reply_limiter: AddressLimiter::new(cx.rng.random()),
            forward_limiter: AddressLimiter::new(cx.rng.random()),
            grace_ends: Some(cx.now + settings.restart_grace),
            settings,
        };
        server.sites.configure(&server.settings.sites);
        server.database.configure(&server.settings);
        server.restore_subscriptions(stored, cx)?;
        server.install_configured(cx);
        Ok(server)
    }

    pub fn reconfigure(&mut self, settings: MapServerSettings, cx: &mut Context) {
        if settings == self.settings {
            return;
        }
        let delegations_changed = settings.delegations != self.settings.delegations;
        let sites_changed = settings.sites != self.settings.sites;
        self.settings = settings;
        self.sites.configure(&self.settings.sites);
        self.database.configure(&self.settings);
        self.recheck_subscribers(cx);
        if sites_changed {
            self.recheck_registrations(cx);
        }
        if delegations_changed {
            for id in self.subscriptions.ids() {
                self.restate(id, cx);
            }
        }
        self.configured.forget_ended();
        self.install_configured(cx);
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        self.expire_registrations(cx);
        if self.grace_ends.take_if(|ends| *ends <= cx.now).is_some() {
            self.end_grace(cx);
        }
        self.restate_configured(cx);
        self.wake_subscriptions(cx);
        self.notices
            .retransmit(self.settings.retransmit_interval, cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [
            self.database.registry.next_expiry(),
            self.grace_ends,
            self.configured.next_restatement(),
            self.subscriptions.timers.next(),
            self.notices.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }
}
