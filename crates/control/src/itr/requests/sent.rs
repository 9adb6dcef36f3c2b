//! The Map-Requests that may still be answered.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;

use waypost_time::Moment;
use waypost_wire::{EidPrefix, Nonce, Otk};

use crate::itr::task::Kind;
use crate::pubsub::{Cached, REQUEST_LIFETIME};
use crate::{Counter, Counters, Event};

const MAX_REQUESTS: usize = 1 << 16;

#[derive(Clone)]
pub(in crate::itr) struct SentRequest {
    pub prefix: EidPrefix,
    pub kind: Kind,
    pub resolver: IpAddr,
    pub cached: Cached,
    /// Its nonce is one more than a nonce that others may have seen.
    pub guessable: bool,
    /// It is guessable under a single nonce, so a publication of any subscription may have its nonce.
    pub in_shared_sequence: bool,
    /// An earlier try may still reach the Map-Server after this one.
    pub is_retry: bool,
    pub otk: Option<Otk>,
    pub sent_at: Moment,
    pub answered: bool,
}

impl SentRequest {
    pub fn answered_event(
        &self,
        prefix: EidPrefix,
        from: IpAddr,
        subscribed: bool,
        now: Moment,
    ) -> Event {
        let round_trip_us = now.since(self.sent_at).as_micros() as u64;
        Event::Answered {
            prefix,
            from,
            round_trip_us,
            subscribed,
        }
    }
}

#[derive(Default)]
pub(super) struct SentRequests {
    by_nonce: BTreeMap<Nonce, SentRequest>,
    by_age: VecDeque<(Moment, Nonce)>,
}

impl SentRequests {
    pub fn get(&self, nonce: Nonce, now: Moment) -> Option<&SentRequest> {
        (self.by_nonce.get(&nonce)).filter(|request| now.since(request.sent_at) < REQUEST_LIFETIME)
    }

    pub fn mark_answered(&mut self, nonce: Nonce) {
        if let Some(request) = self.by_nonce.get_mut(&nonce) {
            request.answered = true;
        }
    }

    pub fn insert(&mut self, nonce: Nonce, request: SentRequest, counters: &mut Counters) {
        while let Some(&(sent_at, oldest)) = self.by_age.front()
            && (request.sent_at.since(sent_at) >= REQUEST_LIFETIME
                || self.by_age.len() >= MAX_REQUESTS)
        {
            self.by_age.pop_front();
            if self
                .by_nonce
                .remove(&oldest)
                .is_some_and(|oldest| !oldest.answered)
                && request.sent_at.since(sent_at) < REQUEST_LIFETIME
            {
                counters.count(Counter::RequestsForgotten);
            }
        }
        self.by_age.push_back((request.sent_at, nonce));
        self.by_nonce.insert(nonce, request);
    }
}
