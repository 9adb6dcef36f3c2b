//! The Map-Server, which is also a Map-Resolver (RFC 9301 §8.3 and §8.4, RFC 9437).
//!
//! [`MapServer`] only hands each message to its parts:
//!
//! | Part | Owns |
//! |---|---|
//! | [`ServedMappings`] | The registered mappings, and which prefixes are the sites' or delegated |
//! | [`Registrations`] | The sites and their keys. It takes Map-Registers, and sends move notices and restart notices |
//! | [`Access`] | The subscriber list. It decides who sent a Map-Request, and what they may read |
//! | [`Replies`] | The rate limits on Map-Replies, and on requests that are passed on |
//! | [`SubscriptionRequests`] | What is needed to accept or refuse requests to subscribe and unsubscribe |
//! | [`ConfiguredSubscriptions`] | The subscriptions that the configuration creates |
//! | [`Publisher`] | Every subscription. It publishes changes, and takes their acks |

mod access;
mod database;
mod key_binding;
mod notices;
mod registrations;
mod registry;
mod replay;
mod replies;
mod request;
mod restart;
mod shared_xtr_id;
mod sites;
mod subscriptions;

use std::collections::BTreeMap;
use std::sync::Arc;

use waypost_time::Moment;
use waypost_wire::{Action, Auth, Ecm, EidPrefix, MapNotify, MapRegister, MapRequest};

use self::access::Access;
use self::database::ServedMappings;
use self::registrations::Registrations;
use self::replies::Replies;
use self::request::{Answer, Outcome, Request, is_keepalive};
use self::subscriptions::{ConfiguredSubscriptions, Publisher, SubscriptionRequests};
use crate::context::{Context, Received};
use crate::stored::Stored;
use crate::{
    Cursor, MapServerSettings, Page, Reject, RestoreError, SiteRow, Sizes, SubscriberRow, pubsub,
};

pub(crate) struct MapServer {
    settings: Arc<MapServerSettings>,
    database: ServedMappings,
    registrations: Registrations,
    access: Access,
    replies: Replies,
    requests: SubscriptionRequests,
    configured: ConfiguredSubscriptions,
    publisher: Publisher,
}

impl MapServer {
    pub fn new(
        settings: MapServerSettings,
        stored: &Stored,
        cx: &mut Context,
    ) -> Result<Self, RestoreError> {
        let settings = Arc::new(settings);
        let access = Access::new(&settings);
        let mut server = Self {
            database: ServedMappings::new(&settings),
            registrations: Registrations::restore(&settings, stored, cx)?,
            replies: Replies::new(&settings, cx),
            requests: SubscriptionRequests::restore(&settings, stored)?,
            configured: ConfiguredSubscriptions::default(),
            publisher: Publisher::restore(&settings, &access, stored, cx)?,
            access,
            settings,
        };
        server.publisher.round_trips().set_rfc_timers(cx.rfc_timers);
        server.install_configured(cx);
        Ok(server)
    }

    pub fn reconfigure(&mut self, settings: MapServerSettings, cx: &mut Context) {
        self.publisher.round_trips().set_rfc_timers(cx.rfc_timers);
        if settings == *self.settings {
            return;
        }
        let earlier = std::mem::replace(&mut self.settings, Arc::new(settings));
        let (settings, database, publisher) =
            (&self.settings, &mut self.database, &mut self.publisher);
        self.access.configure(settings);
        database.configure(settings);
        self.registrations.configure(settings);
        self.replies.configure(settings);
        self.requests.configure(settings);
        publisher.reconfigure(settings, &self.access, cx);
        if settings.sites != earlier.sites {
            self.registrations.withdraw_unowned(database, publisher, cx);
        }
        if settings.delegations != earlier.delegations {
            for id in publisher.table().ids(|_| true) {
                publisher.resend_scope(id, database, cx);
            }
        }
        self.configured = ConfiguredSubscriptions::default();
        self.install_configured(cx);
    }

    pub fn register(
        &mut self,
        from: Received<'_>,
        register: MapRegister,
        auth: Auth,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let (database, publisher) = (&mut self.database, &mut self.publisher);
        (self.registrations).register(from, register, auth, database, publisher, cx)
    }

    /// `has_site_id` is false for a request that has an xTR-ID and no Site-ID.
    pub fn request(
        &mut self,
        from: Received<'_>,
        ecm: Option<&Ecm>,
        message: &MapRequest,
        has_site_id: bool,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let request = self
            .access
            .identify(from, ecm, message, has_site_id, cx.now)?;
        self.requests.use_otk(&request, cx);
        let mut answers = Vec::new();
        let mut delegated: BTreeMap<usize, Vec<EidPrefix>> = BTreeMap::new();
        for record in &message.records {
            let Some(prefix) = record.prefix.eid_prefix() else {
                cx.reject(from.remote.ip(), Reject::UnsupportedAddress);
                answers.extend(Replies::unsupported(&request, &record.prefix, cx));
                continue;
            };
            let subscribes = record.notify && message.identity.is_some();
            match self.serve(&request, prefix, subscribes, cx) {
                Ok(Outcome::Done) => {}
                Ok(Outcome::Answer(answer)) => answers.push(answer),
                Ok(Outcome::Refused(reason)) => {
                    self.replies.refuse(&request, prefix, reason, cx)?
                }
                Ok(Outcome::Delegated(index)) => delegated.entry(index).or_default().push(prefix),
                Err(reason) => cx.reject(from.remote.ip(), reason),
            }
        }
        // Together, because a one-time key or a single nonce is good for one request only.
        for (index, prefixes) in delegated {
            match self.replies.delegate(&request, &prefixes, index, cx) {
                Ok(Outcome::Refused(reason)) => {
                    for prefix in prefixes {
                        self.replies.refuse(&request, prefix, reason, cx)?;
                    }
                }
                Ok(_) => {}
                Err(reason) => cx.reject(from.remote.ip(), reason),
            }
        }
        self.replies.send_answers(&request, answers, cx)
    }

    /// A Map-Notify-Ack does not say what it is for, so each sender of Map-Notifies is asked.
    pub fn ack(
        &mut self,
        from: Received<'_>,
        ack: &MapNotify,
        auth: Auth,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let Err(reason) = self.publisher.ack(from, ack, auth, &self.database, cx) else {
            return Ok(());
        };
        if self
            .registrations
            .ack(from, ack, auth, self.publisher.round_trips(), cx.now)
        {
            return Ok(());
        }
        let result = self.requests.ack(from, ack, auth, &mut self.publisher, cx);
        let is_second =
            reason == Reject::Unsolicited && self.publisher.round_trips().was_repeated(ack.nonce);
        result.unwrap_or(if is_second { Ok(()) } else { Err(reason) })
    }

    pub fn timeout(&mut self, cx: &mut Context) {
        let (database, publisher) = (&mut self.database, &mut self.publisher);
        self.registrations.timeout(database, publisher, cx);
        (self.configured).timeout(&self.settings.subscriptions, publisher, database, cx);
        publisher.timeout(database, cx);
        self.requests.timeout(publisher.round_trips(), cx);
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        let deadlines = [
            self.database.registry().next_expiry(),
            self.registrations.next_deadline(),
            self.configured.next_deadline(),
            self.publisher.next_deadline(),
            self.requests.next_deadline(),
        ];
        deadlines.into_iter().flatten().min()
    }

    pub fn measure(&self, sizes: &mut Sizes) {
        sizes.registrations = self.database.registry().len();
        sizes.subscribers = self.publisher.table().len();
    }

    pub fn site_rows(&self, from: Cursor, now: Moment) -> Page<SiteRow> {
        (self.registrations.sites()).rows(self.database.registry(), from, now)
    }

    pub fn subscriber_rows(&self, from: Cursor, now: Moment) -> Page<SubscriberRow> {
        self.publisher.table().rows(&self.database, from, now)
    }

    fn install_configured(&mut self, cx: &mut Context) {
        let wanted = &self.settings.subscriptions;
        (self.configured).install(wanted, &mut self.publisher, &self.database, cx);
    }

    /// Acts on one record of a request. `subscribes` is its N bit, which also marks a request to
    /// unsubscribe.
    fn serve(
        &mut self,
        request: &Request<'_>,
        prefix: EidPrefix,
        subscribes: bool,
        cx: &mut Context,
    ) -> Result<Outcome, Reject> {
        let (database, publisher, replies) =
            (&self.database, &mut self.publisher, &mut self.replies);
        let unsubscribes = request.rlocs.is_empty();
        if unsubscribes && !subscribes {
            return Err(Reject::NoReturnAddress);
        }
        if !subscribes && is_keepalive(prefix) {
            return Ok(Outcome::Answer(Answer::negative(
                prefix.into(),
                Action::Drop,
            )));
        }
        if unsubscribes && prefix == pubsub::everything() {
            let Some(sender) = self.access.to_reset(request, publisher.bindings(), cx.now) else {
                return Ok(Outcome::DENIED);
            };
            for index in 0..self.settings.delegations.len() {
                replies.delegate(request, &[prefix], index, cx)?;
            }
            return self.requests.reset(request, sender, publisher, replies, cx);
        }
        let permit = match subscribes {
            true => (self.access).to_subscribe(request, prefix, publisher.bindings(), cx.now),
            false => self.access.to_read(request, prefix),
        };
        let Some(permit) = permit else {
            return Ok(Outcome::DENIED);
        };
        if let Some(index) = database.delegation(prefix) {
            return Ok(Outcome::Delegated(index));
        }
        let shortest = (permit.shortest).max(self.access.authority(request, prefix, database));
        if subscribes {
            let Some(sender) = permit.subscriber else {
                return Ok(Outcome::Refused(Reject::AuthFailure));
            };
            if unsubscribes {
                let configured = &mut self.configured;
                let outcome = (self.requests)
                    .unsubscribe(request, &sender, prefix, publisher, configured, cx)?;
                if matches!(outcome, Outcome::Done) {
                    replies.admit(sender.endpoint.rlocs[0], cx)?;
                    self.requests.confirm_unsubscription(
                        request,
                        &sender,
                        prefix,
                        publisher.round_trips(),
                        cx,
                    );
                }
                return Ok(outcome);
            }
            let wanted = (prefix, shortest);
            if let Some(outcome) =
                (self.requests).subscribe(request, sender, wanted, publisher, database, cx)?
            {
                return Ok(outcome);
            }
        }
        // A negative answer would be cached for a minute. The ITR asks again much sooner.
        if self.registrations.are_incomplete(cx.now) && database.awaits_registration(prefix) {
            return Ok(Outcome::Done);
        }
        let sites = self.registrations.sites();
        replies.answer(request, prefix, shortest, database, sites, cx)
    }
}
