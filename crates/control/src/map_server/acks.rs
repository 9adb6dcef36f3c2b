//! Map-Notify-Acks: finding the Map-Notify that one answers, and settling what that carried.

use super::MapServer;
use super::notices::{Purpose, acknowledges};
use super::subscriptions::{Flight, Id, Origin, Subscription};
use crate::Reject;
use crate::context::{Context, Received};
use std::net::{Ipv4Addr, SocketAddr};
use waypost_wire::{Auth, CONTROL_PORT, MapNotify, Nonce};

/// How many flights with its nonce an ack from an unexpected address is compared with.
const MAX_ACK_CANDIDATES: usize = 64;

impl MapServer {
    pub fn ack(
        &mut self,
        from: Received<'_>,
        ack: &MapNotify,
        auth: Auth,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let verdict = self.acked_flight(from, ack, auth);
        if let Ok((id, index)) = verdict {
            let Subscription {
                endpoint, delivery, ..
            } = &mut self.subscriptions.all[id];
            if delivery.retransmissions > 0
                && from.remote.port() == CONTROL_PORT
                && !endpoint.lenient
            {
                endpoint.port = CONTROL_PORT;
            }
            if !endpoint.derived {
                (self.bindings).acknowledged(endpoint.identity.xtr_id, &endpoint.keys, cx);
            }
            self.settle(id, index, cx);
            return Ok(());
        }
        match self.notices.ack(from, ack, auth) {
            // Another entry's key may have authenticated the xTR-ID since the request.
            Some(Purpose::Reset(xtr_id, nonce, credentials)) => {
                if !self.bindings.admits(xtr_id, &credentials, cx.now) {
                    return Err(Reject::PolicyDenied);
                }
                self.reset(xtr_id, nonce, cx);
            }
            Some(Purpose::Confirmation(..) | Purpose::Move(..)) => {}
            None => return verdict.map(|_| ()),
        }
        Ok(())
    }

    /// The subscription and the flight that `ack` authentically answers.
    fn acked_flight(
        &self,
        from: Received<'_>,
        ack: &MapNotify,
        auth: Auth,
    ) -> Result<(Id, usize), Reject> {
        let table = &self.subscriptions;
        let flights_from = |start: SocketAddr| {
            let flights = table.by_flight.range((ack.nonce, start, 0)..);
            flights.take_while(|(nonce, ..)| *nonce == ack.nonce)
        };
        let exact = flights_from(from.remote).take_while(|(_, remote, _)| *remote == from.remote);
        let near = flights_from((from.remote.ip(), 0).into())
            .take_while(|(_, remote, _)| remote.ip() == from.remote.ip());
        let anywhere = flights_from((Ipv4Addr::UNSPECIFIED, 0).into());
        let elsewhere = near
            .take(MAX_ACK_CANDIDATES)
            .chain(anywhere.take(MAX_ACK_CANDIDATES));
        // Subscribers can share a key, and those that count from a chosen nonce can share that too.
        let elsewhere = elsewhere.filter(|&&(_, _, id)| {
            let Subscription {
                origin,
                endpoint,
                delivery,
                ..
            } = &table.all[id];
            let random = *origin == Origin::Request && ack.nonce.0 > u32::MAX.into();
            let resent = delivery.retransmissions > 0 || delivery.rlocs_tried > 0;
            random || (resent && endpoint.rlocs.contains(&from.remote.ip()))
        });
        let mut reason = Reject::Unsolicited;
        for &(_, _, id) in exact.chain(elsewhere) {
            let Subscription {
                endpoint, delivery, ..
            } = &table.all[id];
            let answered = |f: &Flight| f.nonce == ack.nonce && acknowledges(ack, f.first);
            let Some(index) = delivery.flights.iter().position(answered) else {
                continue;
            };
            let excused = endpoint.lenient && auth.is_unauthenticated();
            if excused || from.signed_by(auth, &endpoint.keys).is_some() {
                return Ok((id, index));
            }
            reason = Reject::AuthFailure;
        }
        Err(reason)
    }

    fn settle(&mut self, id: Id, index: usize, cx: &mut Context) {
        let Subscription {
            scope,
            outbox,
            delivery,
            unswept,
            ..
        } = &mut self.subscriptions.all[id];
        let nonce = delivery.flights[index].nonce;
        outbox.acknowledged(&delivery.flights[index].contents, *scope);
        *unswept &= !delivery.flights[index].contents.is_confirmation;
        (delivery.retransmissions, delivery.rlocs_tried) = (0, 0);
        let due = cx.now + self.settings.retransmit_interval;
        delivery.retransmit_at = Some(due);
        let newer = delivery.flights.len() - index - 1;
        self.subscriptions.forget_flights(id, newer);
        self.prove(id, nonce, cx);
        if self.settings.single_nonce {
            self.resend_overtaken(id, nonce, cx);
        }
        let subscription = &mut self.subscriptions.all[id];
        if newer > 0 {
            self.subscriptions.wake_by(id, due);
        } else if subscription.outbox.has_more() {
            self.publish(id, cx);
        } else if subscription.ending {
            self.remove_subscription(id, "expired", cx);
        }
    }

    /// With one nonce for all of an xTR's subscriptions, an ack of a later one means that the xTR
    /// would now take the earlier ones for replays.
    fn resend_overtaken(&mut self, acked: Id, nonce: Nonce, cx: &mut Context) {
        let table = &self.subscriptions;
        let waiting = table.xtrs[table.all[acked].xtr]
            .unacknowledged
            .iter()
            .copied();
        let overtaken: Vec<Id> = waiting
            .filter(|&id| nonce.is_after(table.all[id].guard.last))
            .collect();
        overtaken.into_iter().for_each(|id| self.publish(id, cx));
    }
}
