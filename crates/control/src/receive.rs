//! Handing a received message to the role that it is for.

use crate::Reject;
use crate::Router;
use crate::context::Received;
use crate::etr::Etr;
use waypost_wire::{DecodeError, Ecm, MapRequest, Message};

impl Router {
    pub(crate) fn receive(&mut self, from: Received<'_>) -> Result<(), Reject> {
        let cx = &mut self.cx;
        match Message::decode(from.bytes).map_err(|_| Reject::Malformed)? {
            Message::Register(register, auth) => {
                role(&mut self.map_server)?.register(from, register, auth, cx)
            }
            Message::NotifyAck(ack, auth) => role(&mut self.map_server)?.ack(from, &ack, auth, cx),
            Message::Notify(notify, auth) => {
                // The Map-Notify's key and nonce tell which role it is for.
                let etr = self.etr.as_mut();
                if etr.is_some_and(|etr| etr.notify(from, &notify, auth, cx)) {
                    return Ok(());
                }
                match &mut self.itr {
                    Some(itr) => itr.notify(from, &notify, auth, cx),
                    None if self.etr.is_some() => Err(Reject::AuthFailure),
                    None => Err(Reject::WrongRole),
                }
            }
            Message::Reply(reply) if reply.probe => self.reachability.probe_reply(&reply, cx),
            Message::Reply(reply) => role(&mut self.itr)?.reply(from, &reply, cx),
            Message::Request(request) => self.bare_request(from, &request),
            Message::Ecm(ecm) => self.encapsulated_request(from, &ecm),
        }
    }

    fn bare_request(&mut self, from: Received<'_>, request: &MapRequest) -> Result<(), Reject> {
        let cx = &mut self.cx;
        if request.probe {
            // Some ETRs announce a change by a probe that is also an SMR.
            if let Some(itr) = self.itr.as_mut().filter(|_| request.smr)
                && let Err(reason) = itr.solicited(from, request, cx)
            {
                cx.reject(from.remote.ip(), reason);
            }
            let record = self
                .etr
                .as_ref()
                .and_then(|etr| etr.probe_record(request, from.local));
            return self.reachability.probed(from, request, record, cx);
        }
        match (&mut self.etr, &mut self.map_server) {
            _ if request.smr => role(&mut self.itr)?.solicited(from, request, cx),
            (Some(etr), _) => etr.request(from, request, None, cx),
            (None, Some(server)) => server.request(from, None, request, true, cx),
            (None, None) => Err(Reject::WrongRole),
        }
    }

    fn encapsulated_request(&mut self, from: Received<'_>, ecm: &Ecm) -> Result<(), Reject> {
        let (request, whole) = match Message::decode(&ecm.payload) {
            Ok(Message::Request(request)) => (Ok(request), true),
            Err(DecodeError::MissingSiteId) => {
                (MapRequest::decode_without_site_id(&ecm.payload), false)
            }
            _ => return Err(Reject::Malformed),
        };
        // RFC 9301 §5.8: a probe is never encapsulated.
        let request = request.ok().filter(|request| !request.probe);
        let request = request.ok_or(Reject::Malformed)?;
        let (cx, sender) = (&mut self.cx, from.remote.ip());
        let passed_on = |etr: &Etr| etr.registers_with(sender) && sender != from.local;
        match (&mut self.etr, &mut self.map_server) {
            (Some(etr), server) if server.is_none() || passed_on(etr) => {
                etr.request(from, &request, Some(ecm), cx)
            }
            (_, Some(server)) => server.request(from, Some(ecm), &request, whole, cx),
            _ => Err(Reject::WrongRole),
        }
    }
}

fn role<Role>(role: &mut Option<Role>) -> Result<&mut Role, Reject> {
    role.as_mut().ok_or(Reject::WrongRole)
}
