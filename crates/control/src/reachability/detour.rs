//! Which of several uplinks reaches a locator.
//!
//! Data leaves by the uplink that the kernel's routes choose. That one can fail beyond its first
//! hop and keep its carrier, so when its probes go unanswered the others are tried.

use std::net::IpAddr;

use waypost_map_cache::Path;

use super::probes::sources;
use crate::context::Context;

#[derive(Default)]
pub(super) struct Detour {
    /// Probes sent the kernel's way since one was last answered.
    unanswered: u32,
}

impl Detour {
    /// The sources to probe from in this round, where `None` lets the kernel choose. `silent`
    /// says that no probe of the last round was answered.
    pub fn sources(&mut self, path: &Path, silent: bool, cx: &Context) -> Vec<Option<IpAddr>> {
        let ours: Vec<_> = sources(path.address(), cx).map(Some).collect();
        if ours.len() < 2 || !ours.contains(&path.detour()) {
            path.set_detour(None);
        }
        if ours.len() < 2 {
            self.unanswered = 0;
            return ours;
        }
        let searching = self.unanswered > 0 && (silent || path.detour().is_none());
        self.unanswered = self.unanswered.saturating_add(1);
        let others = ours.into_iter();
        let others = others.filter(|&source| searching || source == path.detour());
        std::iter::once(None).chain(others).collect()
    }

    /// `was_silent` says that this is the first answer for more than a round.
    pub fn answered(&mut self, from: Option<IpAddr>, was_silent: bool, path: &Path, cx: &Context) {
        if from.is_none() {
            self.unanswered = 0;
            path.set_detour(None);
        } else if self.unanswered >= cx.reachability.failures
            && (was_silent || path.detour().is_none())
        {
            path.set_detour(from);
        }
    }
}
