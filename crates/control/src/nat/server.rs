//! Map-Registers that come to the Map-Server through a relay (§5.2).

use waypost_wire::{ControlPacket, Key, Message, NatInfo, RelayEcm, RelayHop};

use crate::context::{Context, Received};
use crate::map_server::MapServer;
use crate::{NatPeer, NatSettings, Output, Reject};

#[derive(Default)]
pub(super) struct RelayedRegistrations {
    relays: Vec<NatPeer>,
    own_key: Option<Key>,
}

impl RelayedRegistrations {
    pub fn configure(&mut self, settings: &NatSettings, own_key: Option<Key>) {
        self.own_key = own_key;
        self.relays.clone_from(&settings.relays);
    }

    /// The Map-Server judges the Map-Register like any other. Its Map-Notify then goes back under
    /// the relay's key, with the public address that the xTR signed.
    pub fn register(
        &self,
        from: Received<'_>,
        packet: &ControlPacket,
        server: &mut MapServer,
        cx: &mut Context,
    ) -> Result<(), Reject> {
        let key = self.key_for(from).ok_or(Reject::PolicyDenied)?;
        let Ok((Message::Register(register, auth), _, trailer)) =
            NatInfo::decode_after_message(&packet.payload)
        else {
            return Err(Reject::Malformed);
        };
        // An all-zero address means that the relay never told the xTR its public address. Such a
        // relay would not strip the LCAF from the Map-Notify, so none is added.
        let trailer = trailer.filter(|signed| !signed.public.ip().is_unspecified());
        let (nonce, identity) = (register.nonce, register.identity);
        let earlier_outputs = cx.outputs.len();
        let inner = Received {
            bytes: &packet.payload,
            ..from
        };
        server.register(inner, register, auth, cx)?;

        let is_confirmation = |bytes: &[u8]| {
            matches!(Message::decode(bytes), Ok(Message::Notify(notify, _))
                if (notify.nonce, notify.identity) == (nonce, identity))
        };
        for output in cx.outputs.range_mut(earlier_outputs..) {
            if let Output::Send(datagram) = output
                && datagram.remote.ip() == from.remote.ip()
                && is_confirmation(&datagram.bytes)
            {
                let mut payload = std::mem::take(&mut datagram.bytes);
                payload.extend(trailer.iter().flat_map(NatInfo::encode));
                let ecm = RelayEcm {
                    hop: RelayHop::ToRelay,
                    packet: ControlPacket {
                        source: packet.destination,
                        destination: packet.source,
                        payload,
                    },
                };
                datagram.bytes = ecm.encode(Some(key));
            }
        }
        Ok(())
    }

    fn key_for(&self, from: Received<'_>) -> Option<&Key> {
        let sender = from.remote.ip();
        self.relays
            .iter()
            .find_map(|relay| match relay.keys.first() {
                Some(key) => (relay.address == sender).then_some(key),
                None => self.own_key.as_ref().filter(|_| from.local == sender),
            })
    }
}
