//! What received data headers say about their sender's mapping: locator-status bits
//! (RFC 9300 §10) and the source map-version (RFC 9302 §7.2).

use std::sync::Arc;

use waypost_map_cache::{Change, LocatorSet, Mappings, Observation};

use crate::context::Context;

const VERSION_MASK: u16 = 0xfff;

/// RFC 9302 §6. The null version is neither newer nor older than any.
pub(crate) fn is_newer(version: u16, than: u16) -> bool {
    let ahead = version.wrapping_sub(than) & VERSION_MASK;
    let half = VERSION_MASK / 2 + 1;
    version != 0 && than != 0 && ahead != 0 && (ahead < half || (ahead == half && version > than))
}

pub(super) fn set_status_bits(set: &Arc<LocatorSet>, bits: u32, cx: &mut Context) {
    if set.set_status_bits(bits) {
        cx.change(Change::StatusBits(Arc::clone(set)));
    }
}

pub(super) fn observe(observation: &Observation, mappings: &Mappings, cx: &mut Context) {
    match *observation {
        Observation::LocatorStatus { source, bits, from }
            if cx.reachability.locator_status_bits =>
        {
            // Bits from anyone but one of the site's own locators are ignored.
            if let Some(set) = mappings
                .lookup(source)
                .and_then(|mapping| mapping.locator_set())
                && set
                    .locators()
                    .iter()
                    .any(|locator| locator.path.address() == from)
            {
                set_status_bits(set, bits, cx);
            }
        }
        Observation::MapVersions {
            source,
            source_version,
            ..
        } if cx.reachability.map_versions => {
            let cached = mappings.lookup(source);
            if cached.is_some_and(|mapping| is_newer(source_version, mapping.map_version)) {
                cx.outdated.push(source);
            }
        }
        _ => {}
    }
}
