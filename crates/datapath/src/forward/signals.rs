//! What the LISP header can say besides the instance: echo-nonce (RFC 9300 §10.1),
//! locator-status bits (§10) and map-versions (RFC 9302). None of it is authenticated, so each
//! is neither sent nor heeded unless it is switched on.

use std::cmp::Ordering;
use std::net::IpAddr;

use waypost_map_cache::{LocalEid, Observation, Path};
use waypost_wire::{DataHeader, Eid};

use super::route::Routes;
use crate::counters::DropReason;
use crate::packet::frame::Inner;

const NULL_VERSION: u16 = 0;

/// The LISP header of a packet from `source`.
#[inline]
pub fn header(routes: Routes, source: Eid, path: &Path, destination_version: u16) -> DataHeader {
    let settings = &routes.policy.settings;
    let local = || routes.snapshot.local.lookup(source);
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
    // The nonce and the versions share a field. The nonce has it until the echo is over.
    if settings.echo_nonce
        && let Some((nonce, request)) = path.echo().outgoing()
    {
        header = header.with_nonce(nonce, request);
    }
    header
}

/// Refuses a packet by RFC 9302 §7.1 and §7.2, or says if either end has a stale mapping.
#[inline]
pub fn check_map_versions(
    routes: Routes,
    header: DataHeader,
    inner: &Inner,
    local: &LocalEid,
    from: IpAddr,
) -> Result<Option<Observation>, DropReason> {
    let versions = header
        .map_versions()
        .filter(|_| routes.policy.settings.map_versions);
    let Some((source_version, destination_version)) = versions else {
        return Ok(None);
    };
    let (source, destination) = (inner.source(), inner.destination());
    let of_us = compare(destination_version, local.map_version).ok_or(DropReason::MapVersion)?;
    let cached = routes.snapshot.mappings.lookup(source);
    let of_sender = cached.and_then(|mapping| compare(source_version, mapping.map_version));
    if of_us.is_gt() || of_sender.is_some_and(Ordering::is_lt) {
        return Err(DropReason::MapVersion);
    }
    let stale = of_us.is_lt() || of_sender.is_some_and(Ordering::is_gt);
    Ok(stale.then_some(Observation::MapVersions {
        source,
        destination,
        source_version,
        destination_version,
        from,
    }))
}

/// Notes an echoed nonce, and says if the locator-status bits have changed. Only a sender that is
/// one of the source's own locators is heeded.
#[inline]
pub fn read_reachability(
    routes: Routes,
    header: DataHeader,
    source: Eid,
    from: IpAddr,
) -> Option<Observation> {
    let settings = &routes.policy.settings;
    if !(settings.echo_nonce || settings.locator_status_bits) {
        return None;
    }
    let set = routes.locators_of(source)?;
    let mut paths = set.locators().iter().map(|locator| &locator.path);
    let sender = paths.find(|path| path.address() == from)?;
    if settings.echo_nonce {
        let nonce = header.nonce().map(|nonce| (nonce, header.requests_echo()));
        sender.echo().incoming(nonce);
    }
    // A locator that the header has no bit for counts as up.
    let bits = header.locator_status()? | !header.locator_status_mask();
    let changed = settings.locator_status_bits && bits != set.status_bits();
    changed.then_some(Observation::LocatorStatus { source, bits, from })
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
