//! Restart notices. Registrations are not stored, and an ETR would not refresh its own for up to a
//! minute. So a Map-Server that starts asks the ETRs that it knew to register again at once.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use waypost_time::{Alarm, Moment, Timers};
use waypost_wire::{Action, CONTROL_PORT, Identity, MacLength, MapNotify, Record, SiteId, XtrId};

use super::registry::{RegisteringEtr, Registrant};
use super::replay::{RegisterNonces, StoredMap};
use super::sites::Sites;
use crate::context::Context;
use crate::stored::{Stored, Tag};
use crate::{Counter, RestoreError, pubsub};

const MAX_ETRS: usize = 1 << 18;
/// A site could register any number of xTR-IDs from somebody else's address.
const MAX_ETRS_AT_ONE_ADDRESS: u32 = 1024;
/// Between the first notices to two ETRs, so that their Map-Registers do not all come at once.
const SPACING: Duration = Duration::from_micros(100);
/// The wait after the first notice to an ETR. Each further one is twice as long.
const FIRST_WAIT: Duration = Duration::from_millis(250);
const TRIES: u32 = 5;
/// The time allowed for registering, once every known ETR has been sent one restart notice.
const PATIENCE: Duration = Duration::from_secs(2);

/// Only an ETR that sends its IDs can be one of ours, and understand the notice.
type EtrIds = (XtrId, SiteId);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct KnownEtr {
    site: String,
    key_id: u8,
    source: IpAddr,
    local: IpAddr,
}

pub(super) struct RestartNotices {
    known: StoredMap<EtrIds, KnownEtr>,
    /// The ETRs that have not registered since the start, and the notices that each has had.
    awaited: BTreeMap<EtrIds, (u32, Alarm)>,
    timers: Timers<EtrIds>,
    patient_until: Moment,
}

impl RestartNotices {
    pub fn restore(stored: &Stored, cx: &Context) -> Result<Self, RestoreError> {
        let known = StoredMap::<EtrIds, KnownEtr>::restore(Tag::KnownEtr, MAX_ETRS, stored)?;
        let (mut awaited, mut timers, mut at) = (BTreeMap::new(), Timers::default(), cx.now);
        let mut at_address = BTreeMap::<IpAddr, u32>::new();
        for (&name, etr) in known.range(..).filter(|_| !cx.rfc_timers) {
            let count = at_address.entry(etr.source).or_default();
            *count += 1;
            if *count > MAX_ETRS_AT_ONE_ADDRESS {
                continue;
            }
            let mut alarm = Alarm::default();
            timers.set(name, &mut alarm, at);
            awaited.insert(name, (0, alarm));
            at = at + SPACING;
        }
        let patient_until = if awaited.is_empty() {
            at
        } else {
            at + PATIENCE
        };
        Ok(Self {
            known,
            awaited,
            timers,
            patient_until,
        })
    }

    /// Whether a site's prefix may be unregistered only because its ETR is about to register.
    /// One Map-Register from an ETR does not end that, since it may have more to send.
    pub fn expects_registrations(&self, now: Moment) -> bool {
        now < self.patient_until
    }

    /// Where the ETR's last accepted Map-Register came from.
    pub fn last_source(&self, Identity { xtr_id, site_id }: Identity) -> Option<IpAddr> {
        Some(self.known.get(&(xtr_id, site_id))?.source)
    }

    pub fn registered(&mut self, etr: &RegisteringEtr, cx: &mut Context) {
        let Some(Identity { xtr_id, site_id }) = etr.registrant.identity() else {
            return;
        };
        let name = (xtr_id, site_id);
        if let Some((_, mut alarm)) = self.awaited.remove(&name) {
            self.timers.cancel(name, &mut alarm);
        }
        let known = KnownEtr {
            site: etr.site.to_string(),
            key_id: etr.key_id,
            source: etr.source,
            local: etr.local,
        };
        if self.known.get(&name).as_ref() != Some(&known) {
            self.known.set(name, known, cx);
        }
    }

    /// An ETR that answers none of its notices is forgotten until it registers again.
    pub fn timeout(&mut self, sites: &Sites, nonces: &RegisterNonces, cx: &mut Context) {
        for name @ (xtr_id, site_id) in self.timers.due(cx.now) {
            if let Some((sent, alarm)) = self
                .awaited
                .get_mut(&name)
                .filter(|(sent, _)| *sent < TRIES)
                && let Some(etr) = self.known.get(&name)
                && let Some(key) = sites.key(&etr.site, etr.key_id)
                && let Some(nonce) =
                    nonces.last(&Registrant::Xtr(Identity { xtr_id, site_id }), key)
            {
                let notify = MapNotify {
                    nonce,
                    records: vec![Record::negative(
                        pubsub::everything(),
                        Action::SendMapRequest,
                        1,
                    )],
                    identity: None,
                };
                let to = SocketAddr::new(etr.source, CONTROL_PORT);
                cx.send(Some(etr.local), to, notify.encode(key, MacLength::Full));
                cx.counters.count(Counter::RestartNoticesSent);
                self.timers
                    .set(name, alarm, cx.now + FIRST_WAIT * (1 << *sent));
                *sent += 1;
            } else {
                self.awaited.remove(&name);
                self.known.remove(&name, cx);
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Moment> {
        self.timers.next()
    }
}
