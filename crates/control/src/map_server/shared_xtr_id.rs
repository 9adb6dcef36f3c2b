//! Notices that two routers have one xTR-ID, as a copy of a state directory has.
//!
//! They share one nonce sequence here, so the router whose nonces are lower is refused as a
//! replay. It differs from a replay in that its nonces go on rising.

use std::net::IpAddr;
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::{Nonce, XtrId};

/// Longer than a Map-Register from a router's old RLOC can arrive after one from its new RLOC.
const CERTAIN_AFTER: Duration = Duration::from_millis(500);
/// A refused router tries again at least once a minute.
const LIFETIME: Duration = Duration::from_secs(150);

/// Map-Registers that were refused, and that list none of the RLOCs of their xTR-ID's last sender.
pub(super) struct SharedXtrId {
    pub xtr_id: XtrId,
    pub accepted: IpAddr,
    pub refused: IpAddr,
    nonce: Nonce,
    first: Moment,
    last: Moment,
}

impl SharedXtrId {
    /// Adds a refusal to what is `known`. Returns whether it is the one that makes it certain.
    pub fn note(
        known: &mut Option<Self>,
        xtr_id: XtrId,
        [accepted, refused]: [IpAddr; 2],
        nonce: Nonce,
        now: Moment,
    ) -> bool {
        known.take_if(|known| now.since(known.last) >= LIFETIME);
        let (first, last) = (now, now);
        let known = known.get_or_insert(Self {
            xtr_id,
            accepted,
            refused,
            nonce,
            first,
            last,
        });
        if known.xtr_id != xtr_id || !nonce.is_after(known.nonce) {
            return false;
        }
        let was_certain = known.is_certain(now);
        (known.accepted, known.refused, known.nonce, known.last) = (accepted, refused, nonce, now);
        known.is_certain(now) && !was_certain
    }

    pub fn is_certain(&self, now: Moment) -> bool {
        self.last.since(self.first) >= CERTAIN_AFTER && now.since(self.last) < LIFETIME
    }
}
