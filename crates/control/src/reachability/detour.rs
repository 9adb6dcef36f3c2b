//! Which of several uplinks reaches a locator.
//!
//! Data leaves by the uplink that the kernel's routes choose. That one can fail beyond its first
//! hop and keep its carrier, so when its probes go unanswered the others are tried.

use std::net::IpAddr;

use super::probes::sources;
use crate::context::Context;

#[derive(Default)]
pub(super) struct Detour {
    /// Probes sent the kernel's way since one was last answered.
    unanswered: u32,
    /// The RLOC that data is sent from meanwhile.
    source: Option<IpAddr>,
}

impl Detour {
    pub fn source(&self) -> Option<IpAddr> {
        self.source
    }

    pub fn end(&mut self) {
        self.source = None;
    }

    /// The sources to probe from in this round, where `None` lets the kernel choose. `silent`
    /// says that no probe of the last round was answered.
    pub fn sources(&mut self, to: IpAddr, silent: bool, cx: &Context) -> Vec<Option<IpAddr>> {
        let ours: Vec<_> = sources(to, cx).map(Some).collect();
        if ours.len() < 2 || !ours.contains(&self.source) {
            self.source = None;
        }
        if ours.len() < 2 {
            self.unanswered = 0;
            return ours;
        }
        let searching = self.unanswered > 0 && (silent || self.source.is_none());
        self.unanswered = self.unanswered.saturating_add(1);
        let others = ours.into_iter();
        let others = others.filter(|&source| searching || source == self.source);
        std::iter::once(None).chain(others).collect()
    }

    /// `was_silent` says that this is the first answer for more than a round.
    pub fn answered(&mut self, from: Option<IpAddr>, was_silent: bool, cx: &Context) {
        if from.is_none() {
            self.unanswered = 0;
            self.source = None;
        } else if self.unanswered >= cx.reachability.failures
            && (was_silent || self.source.is_none())
        {
            self.source = from;
        }
    }
}
