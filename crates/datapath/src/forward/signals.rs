//! What the LISP header can say besides the instance: echo-nonce (RFC 9300 §10.1),
//! locator-status bits (§10) and map-versions (RFC 9302). None of it is authenticated, so each
//! is neither sent nor heeded unless it is switched on.

use std::cmp::Ordering;
use std::net::IpAddr;

use waypost_map_cache::{LocalEid, Observation, Path};
use waypost_wire::{DataHeader, Eid};

use super::encapsulate::Inner;
use super::{Burst, Ports};
use crate::DropReason;

const NULL_VERSION: u16 = 0;

impl<P: Ports> Burst<'_, P> {
    #[inline]
    pub(super) fn header(&self, source: Eid, path: &Path, destination_version: u16) -> DataHeader {
        let settings = &self.policy.settings;
        let local = || self.snapshot.local.lookup(source);
        let mut header = DataHeader::default().with_instance(source.instance);
        if settings.locator_status_bits
            && let Some(bits) = local().and_then(|local| local.locator_status)
        {
            header = header.with_locator_status(bits);
        }
        if settings.map_versions && destination_version != NULL_VERSION {
            let source_version = local().map_or(NULL_VERSION, |local| local.map_version);
            header = header.with_map_versions(source_version, destination_version);
        }
        // A nonce takes the versions' place, for as long as an exchange lasts.
        if settings.echo_nonce
            && let Some((nonce, request)) = path.echo().outgoing()
        {
            header = header.with_nonce(nonce, request);
        }
        header
    }

    /// RFC 9302 §7.1 and §7.2.
    #[inline]
    pub(super) fn check_map_versions(
        &mut self,
        header: DataHeader,
        inner: &Inner,
        local: &LocalEid,
        from: IpAddr,
    ) -> Result<(), DropReason> {
        let versions = header
            .map_versions()
            .filter(|_| self.policy.settings.map_versions);
        let Some((source_version, destination_version)) = versions else {
            return Ok(());
        };
        let (source, destination) = (inner.source(), inner.destination());
        let of_us =
            compare(destination_version, local.map_version).ok_or(DropReason::MapVersion)?;
        let cached = self.snapshot.mappings.lookup(source);
        let of_sender = cached.and_then(|mapping| compare(source_version, mapping.map_version));
        if of_us.is_gt() || of_sender.is_some_and(Ordering::is_lt) {
            return Err(DropReason::MapVersion);
        }
        if of_us.is_lt() || of_sender.is_some_and(Ordering::is_gt) {
            self.report(Observation::MapVersions {
                source,
                destination,
                source_version,
                destination_version,
                from,
            });
        }
        Ok(())
    }

    /// Heeds only a sender that is one of the source's own locators.
    #[inline]
    pub(super) fn read_reachability(&mut self, header: DataHeader, source: Eid, from: IpAddr) {
        let settings = &self.policy.settings;
        if !(settings.echo_nonce || settings.locator_status_bits) {
            return;
        }
        let Some(set) = self.locators_of(source) else {
            return;
        };
        let sender = set
            .locators()
            .iter()
            .find(|locator| locator.path.address() == from);
        let Some(sender) = sender else { return };
        if settings.echo_nonce {
            sender
                .path
                .echo()
                .incoming(header.nonce().map(|nonce| (nonce, header.requests_echo())));
        }
        if let Some(bits) = header
            .locator_status()
            .filter(|_| settings.locator_status_bits)
        {
            // A locator that the header has no room for counts as up.
            let bits = bits | !header.locator_status_mask();
            if bits != set.status_bits() {
                self.report(Observation::LocatorStatus { source, bits, from });
            }
        }
    }
}

/// The circular order of 12-bit versions, in which the null version has no place (RFC 9302 §6).
fn compare(version: u16, known: u16) -> Option<Ordering> {
    let order = match version.wrapping_sub(known) & 0xfff {
        0 => Ordering::Equal,
        1..0x800 => Ordering::Greater,
        0x800 => version.cmp(&known),
        _ => Ordering::Less,
    };
    (version != NULL_VERSION && known != NULL_VERSION).then_some(order)
}
