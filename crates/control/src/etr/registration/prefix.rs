//! The registration of one prefix with one Map-Server.

use std::net::IpAddr;
use std::time::Duration;

use waypost_time::{Alarm, Moment, RoundTrip};
use waypost_wire::{EidPrefix, Locator, Nonce};

use crate::Event;
use crate::context::Context;
use crate::etr::damper::Damper;
use crate::etr::database::RecordFields;

/// RFC 9301 §5.7: a second, doubling up to a minute.
pub(super) const FIRST_RETRY: Duration = Duration::from_secs(1);
pub(super) const LONGEST_RETRY: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, Default, PartialEq)]
pub(in crate::etr) enum Status {
    #[default]
    Pending,
    Confirmed,
    Unanswered,
    /// The same, by a server that has answered under this key before.
    NoLongerAnswered,
    /// The server answered, and left the record out.
    Refused,
    /// Another site registered the prefix after us. `notice` is the move notice's nonce.
    Superseded {
        by: Vec<Locator>,
        notice: Nonce,
    },
}

impl Status {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Pending | Self::Unanswered | Self::NoLongerAnswered => "pending",
            Self::Confirmed => "registered",
            Self::Refused => "refused",
            Self::Superseded { .. } => "superseded",
        }
    }

    /// Why the prefix is not registered.
    pub fn reason(&self) -> Option<&'static str> {
        Some(match self {
            Self::Confirmed => return None,
            Self::Pending => "waiting for the Map-Server's Map-Notify",
            Self::Unanswered => {
                "no authentic Map-Notify: check that the Map-Server can be reached, and has this \
                 key and a site with this prefix and instance ID"
            }
            Self::NoLongerAnswered => {
                "no authentic Map-Notify any more, though the key was right: the Map-Server is down \
                 or was reconfigured, or another router has this xTR-ID"
            }
            Self::Refused => {
                "the Map-Server took the key but not this prefix: check its site's prefixes and \
                 instance ID, and its limits"
            }
            Self::Superseded { .. } => {
                "another xTR registered it later; if that one is in this site, set merge or list \
                 it as a site-locator"
            }
        })
    }
}

#[derive(Default)]
pub(super) struct PrefixRegistration {
    /// `None` while it is being withdrawn.
    pub fields: Option<RecordFields>,
    pub status: Status,
    /// The nonce of the first Map-Register that carried the record as it is now. Answers to
    /// earlier ones are ignored.
    pub since: Option<Nonce>,
    /// Map-Registers since the last confirmation, not counting early retransmissions.
    pub attempts: u32,
    /// Early retransmissions so far. `None` for a periodic refresh, which is not urgent.
    early: Option<u32>,
    sent_at: Moment,
    /// When RFC 9301's timer calls for the next attempt.
    retry_at: Moment,
    /// The last record sent was not a withdrawal.
    pub last_sent_registered: bool,
    /// The server may still hold our superseded registration. It would take a new Map-Register
    /// for a refresh of that one and not for a move back, so a withdrawal has to go first.
    pub withdraw_first: bool,
    /// Senders get an SMR once the server has confirmed the change.
    pub needs_smr: bool,
    pub damper: Damper,
    pub alarm: Alarm,
}

impl PrefixRegistration {
    /// Starts afresh, because the record has changed.
    pub fn restart(&mut self) {
        (self.status, self.since) = (Status::Pending, None);
        self.make_urgent();
    }

    /// Makes the next Map-Register a first attempt that is retransmitted early.
    pub fn make_urgent(&mut self) {
        (self.attempts, self.early) = (0, Some(0));
    }

    /// Ends the early retransmissions, and returns when the next attempt is due.
    pub fn answered(&mut self) -> Moment {
        self.early = None;
        self.retry_at
    }

    /// Whether a Map-Register sent now would be an early retransmission.
    pub fn is_early(&self, now: Moment) -> bool {
        self.attempts > 0 && now < self.retry_at
    }

    pub fn sent_at(&self) -> Moment {
        self.sent_at
    }

    /// Notes a Map-Register, and returns when to send the next if it goes unanswered.
    pub fn sent(
        &mut self,
        round_trip: &RoundTrip,
        register_interval: Duration,
        cx: &Context,
    ) -> Moment {
        if self.is_early(cx.now) {
            self.early = self.early.map(|sent| sent + 1);
        } else {
            self.early = self.early.filter(|_| self.attempts == 0);
            self.attempts = self.attempts.saturating_add(1);
            self.retry_at = cx.now + self.retry_interval(register_interval);
        }
        (self.sent_at, self.last_sent_registered) = (cx.now, self.fields.is_some());
        self.next_try(cx.now, round_trip, cx)
    }

    /// When to retransmit, if the wait for an answer is counted from `start`.
    pub fn next_try(&self, start: Moment, round_trip: &RoundTrip, cx: &Context) -> Moment {
        let wait = self.early.and_then(|sent| cx.early_wait(round_trip, sent));
        wait.map_or(self.retry_at, |wait| self.retry_at.min(start + wait))
    }

    /// Tells the operator once for each new reason.
    pub fn fail(
        &mut self,
        status: Status,
        prefix: EidPrefix,
        map_server: IpAddr,
        cx: &mut Context,
    ) {
        if let Some(reason) = status.reason().filter(|_| status != self.status) {
            cx.event(Event::RegistrationFailed {
                prefix,
                map_server,
                reason,
            });
        }
        self.status = status;
    }

    /// Whether an answer with this nonce is about the record as it is now.
    pub fn is_current(&self, nonce: Nonce) -> bool {
        self.since.is_some_and(|since| !since.is_after(nonce))
    }

    /// Whether the server has confirmed a withdrawal. The entry is kept a little longer, so that
    /// its damper still slows a prefix that flaps.
    pub fn is_withdrawn(&self) -> bool {
        self.fields.is_none() && self.status == Status::Confirmed
    }

    /// How long to wait for an answer to the latest attempt.
    fn retry_interval(&self, register_interval: Duration) -> Duration {
        let doubled = FIRST_RETRY * (1 << self.attempts.saturating_sub(1).min(6));
        doubled
            .min(LONGEST_RETRY)
            .min(register_interval.max(FIRST_RETRY))
    }
}
