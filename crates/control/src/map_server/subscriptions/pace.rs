//! The limits on Map-Notifies a second, to each xTR and to all (RFC 9437 §5 and §7.2).

use std::collections::BTreeMap;

use waypost_time::{Moment, TokenBucket};
use waypost_wire::XtrId;

use crate::MapServerSettings;

#[derive(Default)]
pub(super) struct Pace {
    overall: TokenBucket,
    /// Only xTRs that have subscriptions are here.
    xtrs: BTreeMap<XtrId, TokenBucket>,
}

impl Pace {
    /// Whether a confirmation may go now. If so, it is counted against the overall limit.
    pub fn admit(&mut self, xtr_id: XtrId, settings: &MapServerSettings, now: Moment) -> bool {
        let xtr = self.xtrs.get(&xtr_id);
        xtr.is_none_or(|xtr| xtr.ready_at(settings.notify_rate_per_xtr) <= now)
            && self.overall.admit(now, settings.notify_rate)
    }

    /// Counts a Map-Notify against the xTR's limit. Returns the earliest time that it may go.
    pub fn spend(&mut self, xtr_id: XtrId, settings: &MapServerSettings, now: Moment) -> Moment {
        let xtr = self.xtrs.entry(xtr_id).or_default();
        let ready = xtr.ready_at(settings.notify_rate_per_xtr);
        xtr.spend(now, settings.notify_rate_per_xtr);
        ready
    }

    /// Counts a publication against both limits. Returns the earliest time that it may go.
    pub fn reserve(&mut self, xtr_id: XtrId, settings: &MapServerSettings, now: Moment) -> Moment {
        let ready = self.overall.ready_at(settings.notify_rate);
        self.overall.spend(now, settings.notify_rate);
        ready.max(self.spend(xtr_id, settings, now))
    }

    pub fn forget(&mut self, xtr_id: XtrId) {
        self.xtrs.remove(&xtr_id);
    }
}
