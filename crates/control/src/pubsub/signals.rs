//! What the two ends tell each other in ordinary fields, to which the RFCs give no such meaning.

use waypost_wire::{Action, Eid, EidPrefix, InstanceId, Record};

/// `0.0.0.0/0` in instance 0. Unsubscribing from it is a reset.
pub(crate) fn everything() -> EidPrefix {
    EidPrefix::new(InstanceId(0), ipnet::IpNet::default())
}

/// How much of the requested prefix an ITR has cached. Its Map-Request says so in the source EID,
/// with one of the prefix's own addresses. No packet that misses the map-cache has such a source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cached {
    Nothing,
    /// The request is a refresh, so the Map-Server need not send a large scope again.
    All,
    /// The ITR forwards by what it has, but may have missed a change and wants every mapping again.
    NeedsResync,
}

impl Cached {
    /// What a request for `prefix` says with this source EID.
    pub fn read(source: Option<Eid>, prefix: EidPrefix) -> Self {
        [Self::All, Self::NeedsResync]
            .into_iter()
            .find(|cached| cached.source_eid(prefix) == source)
            .unwrap_or(Self::Nothing)
    }

    /// The source EID that says this in a request for `prefix`.
    pub fn source_eid(self, prefix: EidPrefix) -> Option<Eid> {
        match self {
            Self::Nothing => None,
            Self::All => Some(prefix.first()),
            Self::NeedsResync => Some(prefix.last()),
        }
    }
}

/// Whether a record is negative with ACT 2, Send-Map-Request (RFC 9301 §5.4). Such a record for the
/// scope opens a transfer. One for a prefix inside the scope excludes that prefix.
pub(crate) fn is_send_map_request(record: &Record) -> bool {
    let negative = record.locators.is_empty() && record.ttl_minutes > 0;
    negative && record.action == Action::SendMapRequest
}
