//! Each kind of move, and how the network gets ready for the next one.

use std::net::IpAddr;

use ipnet::IpNet;
use waypost_testbed::{PATIENCE, Result, poll_for};

use super::{Belief, Network};
use crate::scenario::{HOMES, Kind};

/// A move as the ITRs should see it.
#[derive(Clone, Copy)]
pub struct Change {
    pub eid: IpAddr,
    pub before: Belief,
    pub new_locator: IpAddr,
    pub old_home: &'static str,
    pub new_home: &'static str,
}

impl Network<'_> {
    /// Mends what the last move broke, and says what the next will change.
    pub fn prepare(&mut self) -> Result<Change> {
        let (plan, home) = (self.design.plan(), &self.homes[self.home]);
        let mut change = Change {
            eid: plan.mobile(0).addr(),
            before: Belief::Locator(home.rloc),
            new_locator: plan.home_rloc(1),
            old_home: HOMES[self.home],
            new_home: HOMES[self.home],
        };
        match self.design.step.kind {
            Kind::Host | Kind::MakeBeforeBreak => {
                let next = &self.homes[1 - self.home];
                // Its notice of the last move may have been lost, and that must not slow this one.
                let limit = PATIENCE + 4 * self.design.scenario.timers.retransmit_interval.0;
                poll_for("the old ETR to give the host up", limit, || {
                    let rows = next.daemon.show("database")?;
                    let mut rows = rows.as_array().into_iter().flatten();
                    Ok(rows.all(|row| row["state"] != "registered").then_some(()))
                })?;
                change.new_locator = next.rloc;
                change.new_home = HOMES[1 - self.home];
            }
            Kind::Rloc => change.new_locator = plan.changed_rloc(self.moves_made),
            Kind::Failover | Kind::Blackhole => {
                self.fabric.set_address(home.port, Some(home.rloc));
                home.node.set_up("wan")?;
                self.design.route_underlay(&home.node, "wan")?;
            }
            Kind::Appear => {
                change.eid = plan.mobile(self.moves_made + 1).addr();
                (change.before, change.new_locator) = (Belief::Negative, home.rloc);
            }
        }
        Ok(change)
    }

    pub fn whereabouts(&self) -> String {
        format!("The host is behind {}.", HOMES[self.home])
    }

    pub fn make(&mut self, change: Change) -> Result {
        self.moves_made += 1;
        let (kind, old_home) = (self.design.step.kind, self.home);
        let home = &mut self.homes[old_home];
        match kind {
            Kind::Host | Kind::MakeBeforeBreak => {
                self.home = 1 - old_home;
                let kept = (kind == Kind::MakeBeforeBreak).then_some(old_home);
                self.fabric.attach(self.home, kept, change.eid);
            }
            Kind::Rloc => {
                let old = std::mem::replace(&mut home.rloc, change.new_locator);
                self.fabric.set_address(home.port, Some(home.rloc));
                // In this order, since an interface loses its routes with its last address.
                home.node.add_address("wan", IpNet::from(home.rloc))?;
                home.node.remove_address("wan", IpNet::from(old))?;
            }
            Kind::Failover => {
                self.fabric.set_address(home.port, None);
                home.node.set_down("wan")?;
            }
            Kind::Blackhole => self.fabric.set_address(home.port, None),
            Kind::Appear => {
                let address = self.design.plan().mobile(self.moves_made);
                self.mobile.add_address("eth0", address)?;
                self.fabric.attach(old_home, None, change.eid);
            }
        }
        Ok(())
    }
}
