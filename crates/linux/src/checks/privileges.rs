//! The capabilities that the settings need.

use caps::{CapSet, Capability};

use super::problem::Problem;
use crate::settings::HostSettings;

/// Each of these stops the start.
pub fn missing_privileges(settings: &HostSettings) -> Vec<Problem> {
    let needs = [
        (
            Capability::CAP_NET_ADMIN,
            !settings.instances.is_empty(),
            "create the TUN device and its routes",
        ),
        (
            Capability::CAP_NET_RAW,
            !settings.dynamic.is_empty(),
            "notice dynamic EIDs",
        ),
    ];
    let lacks =
        |capability| caps::has_cap(None, CapSet::Effective, capability).is_ok_and(|has| !has);
    (needs.into_iter())
        .filter(|&(capability, needed, _)| needed && lacks(capability))
        .map(|(capability, _, purpose)| Problem {
            what: format!("permission denied: {capability} is needed to {purpose}"),
            fix: format!(
                "run as root, or grant it, as with systemd's AmbientCapabilities={capability}"
            ),
        })
        .collect()
}
