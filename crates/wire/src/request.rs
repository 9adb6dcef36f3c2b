//! Map-Request (RFC 9301 §5.2), with the I and N bits of RFC 9437 §4.

use crate::header::{Header, MAP_REQUEST, bit, flag};
use crate::reader::Reader;
use crate::{
    Address, DecodeError, Identity, MAX_ITR_RLOCS, MAX_RECORDS, Nonce, Prefix, Record, SiteId,
    XtrId,
};

const AUTHORITATIVE: u32 = bit(4);
const MAP_DATA_PRESENT: u32 = bit(5);
const PROBE: u32 = bit(6);
const SMR: u32 = bit(7);
const PITR: u32 = bit(8);
const SMR_INVOKED: u32 = bit(9);
const ID_PRESENT: u32 = bit(11);
const LOCAL_XTR: u32 = bit(17);
const DONT_REPLY: u32 = bit(18);
const IRC_SHIFT: u32 = 8;
const IRC_MASK: u8 = 0x1f;

const NOTIFY: u8 = 0x80;

/// A question about mappings; also a subscription, an RLOC-probe or a Solicit-Map-Request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapRequest {
    pub authoritative: bool,
    pub probe: bool,
    pub smr: bool,
    pub pitr: bool,
    pub smr_invoked: bool,
    pub local_xtr: bool,
    pub dont_reply: bool,
    pub nonce: Nonce,
    pub source_eid: Address,
    /// The format needs at least one, so an empty list is sent as one [`Address::None`].
    pub itr_rlocs: Vec<Address>,
    pub records: Vec<RequestRecord>,
    /// The sender's own mapping, which nothing vouches for.
    pub mapping: Option<Record>,
    pub identity: Option<Identity>,
}

/// A prefix that a Map-Request asks about.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RequestRecord {
    pub prefix: Prefix,
    /// N: the sender subscribes to changes.
    pub notify: bool,
}

impl MapRequest {
    pub fn encode(&self) -> Vec<u8> {
        let itr_rlocs = match self.itr_rlocs.len() {
            0 => &[Address::None],
            count => &self.itr_rlocs[..count.min(MAX_ITR_RLOCS)],
        };
        let flags = flag(self.authoritative, AUTHORITATIVE)
            | flag(self.mapping.is_some(), MAP_DATA_PRESENT)
            | flag(self.probe, PROBE)
            | flag(self.smr, SMR)
            | flag(self.pitr, PITR)
            | flag(self.smr_invoked, SMR_INVOKED)
            | flag(self.identity.is_some(), ID_PRESENT)
            | flag(self.local_xtr, LOCAL_XTR)
            | flag(self.dont_reply, DONT_REPLY)
            | (itr_rlocs.len() as u32 - 1) << IRC_SHIFT;
        let mut out = Header::new(MAP_REQUEST, flags, self.records.len()).start(self.nonce);
        self.source_eid.write(&mut out);
        for rloc in itr_rlocs {
            rloc.write(&mut out);
        }
        for record in self.records.iter().take(MAX_RECORDS) {
            record.write(&mut out);
        }
        if let Some(mapping) = &self.mapping {
            mapping.write(&mut out);
        }
        if let Some(identity) = &self.identity {
            identity.write(&mut out);
        }
        out
    }

    /// Also reads a request that ends after its xTR-ID, as lispers.net sends them, with Site-ID 0.
    /// RFC 9437 §4 has such a request dropped, so this is for peers that are configured for it.
    pub fn decode_without_site_id(datagram: &[u8]) -> Result<Self, DecodeError> {
        let reader = &mut Reader::new(datagram);
        let header = Header::read(reader)?;
        match header.message_type() {
            MAP_REQUEST => Self::read(header, reader, false),
            other => Err(DecodeError::UnexpectedType(other)),
        }
    }

    pub(crate) fn read(
        header: Header,
        reader: &mut Reader,
        needs_site_id: bool,
    ) -> Result<Self, DecodeError> {
        let itr_rloc_count = ((header.0 >> IRC_SHIFT) as u8 & IRC_MASK) + 1;
        Ok(Self {
            authoritative: header.has(AUTHORITATIVE),
            probe: header.has(PROBE),
            smr: header.has(SMR),
            pitr: header.has(PITR),
            smr_invoked: header.has(SMR_INVOKED),
            local_xtr: header.has(LOCAL_XTR),
            dont_reply: header.has(DONT_REPLY),
            nonce: Nonce(reader.u64("nonce")?),
            source_eid: Address::read(reader)?,
            itr_rlocs: reader.list(itr_rloc_count, Address::read)?,
            records: reader.list(header.record_count(), RequestRecord::read)?,
            mapping: header
                .has(MAP_DATA_PRESENT)
                .then(|| Record::read(reader))
                .transpose()?,
            identity: header
                .has(ID_PRESENT)
                .then(|| read_identity(reader, needs_site_id))
                .transpose()?,
        })
    }
}

fn read_identity(reader: &mut Reader, needs_site_id: bool) -> Result<Identity, DecodeError> {
    match reader.rest().try_into().map(XtrId) {
        Ok(_) if needs_site_id => Err(DecodeError::MissingSiteId),
        Ok(xtr_id) => Ok(Identity {
            xtr_id,
            site_id: SiteId(0),
        }),
        Err(_) => Identity::read(reader),
    }
}

impl RequestRecord {
    pub(crate) fn read(reader: &mut Reader) -> Result<Self, DecodeError> {
        let [flags, length] = reader.array("EID record")?;
        Ok(Self {
            prefix: Prefix {
                address: Address::read(reader)?,
                length,
            },
            notify: flags & NOTIFY != 0,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend([flag(self.notify, NOTIFY), self.prefix.length]);
        self.prefix.address.write(out);
    }
}
