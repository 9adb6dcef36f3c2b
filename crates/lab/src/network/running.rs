//! The running network, and each kind of move in it.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use nix::sys::signal::Signal;
use waypost_testbed::{Node, PATIENCE, Result, Testbed, bail, poll_for};

use super::addresses::PLACES;
use super::cache_watch::Lookup;
use super::experiment::Experiment;
use super::nats;
use super::nodes::{Builder, DaemonNode, Router};
use crate::fabric::{Fabric, HOST_MAC};
use crate::scenario::{HOMES, Kind, ServerFault};

/// A move as the ITRs should see it.
#[derive(Clone, Copy)]
pub struct Change {
    pub eid: IpAddr,
    pub before: Lookup,
    pub new_locator: IpAddr,
    pub old_home: &'static str,
    pub new_home: &'static str,
}

impl Change {
    /// Whether the ITRs have nothing to learn, as in a move between two NATs.
    pub fn keeps_locator(self) -> bool {
        self.before == Lookup::Locator(self.new_locator)
    }
}

pub struct Network<'a> {
    pub experiment: Experiment<'a>,
    /// The senders, then the idle ones.
    pub routers: Vec<Router>,
    pub homes: Vec<DaemonNode>,
    pub map_servers: Vec<DaemonNode>,
    pub mobile: Node,
    pub fabric: Arc<Fabric>,
    _nats: Vec<Node>,
    /// The home that has the host.
    home: usize,
    moves_made: usize,
}

impl<'a> Network<'a> {
    pub fn build(bed: &Testbed, experiment: Experiment<'a>) -> Result<Self> {
        let (plan, kind, sites) = (
            experiment.addresses(),
            experiment.step.kind,
            &experiment.scenario.sites,
        );
        let fabric = Fabric::start(experiment.seed)?;
        if experiment.capture {
            fabric.start_capture();
        }
        let builder = Builder {
            bed,
            experiment,
            fabric: &fabric,
        };
        let map_servers = (0..sites.map_servers.0).map(|server| builder.map_server(server));
        let map_servers = map_servers.collect::<Result<Vec<_>>>()?;

        let mobile = bed.host("mobile")?;
        fabric.add_access(&mobile, "eth0", HOST_MAC)?;
        mobile.links().add_address("eth0", plan.mobile(0))?;
        mobile.links().add_route("default", plan.gateway().addr())?;
        let homes = (0..if kind.changes_site() { 2 } else { 1 }).map(|home| builder.home(home));
        let homes = homes.collect::<Result<Vec<_>>>()?;
        fabric.attach(0, None, plan.mobile(0).addr());
        homes[0].daemon.wait_registered()?;

        // A mobile node is its own router.
        let (mobile, nats) = match kind {
            Kind::Nat => {
                let node = &homes[0].node;
                node.links()
                    .add_address("lo", IpNet::from(plan.mobile(0).addr()))?;
                (node.clone(), nats::build(builder, node)?)
            }
            _ => (mobile, Vec::new()),
        };

        // Otherwise the TUN path would be measured under the kernel path's name.
        if let Some(error) = homes[0].daemon.show("status")?["kernel_path"]["error"].as_str() {
            bail!(
                "the kernel path cannot run: {error}\n  fix: see what docs/guides/kernel-path.md says it needs, or use `--encapsulation lisp`"
            );
        }

        let routers = builder.routers()?;
        for idle in &routers[sites.senders()..] {
            fabric.mute(idle.itr.port);
        }
        Ok(Self {
            experiment,
            routers,
            homes,
            map_servers,
            mobile,
            fabric: Arc::new(fabric),
            _nats: nats,
            home: 0,
            moves_made: 0,
        })
    }

    pub fn daemon_nodes(&self) -> impl Iterator<Item = &DaemonNode> {
        let routers = self.routers.iter().map(|router| &router.itr);
        self.map_servers.iter().chain(&self.homes).chain(routers)
    }

    /// Every node, with the address by which it is known.
    pub fn nodes(&self) -> impl Iterator<Item = (&Node, IpAddr)> {
        let daemon_nodes = self
            .daemon_nodes()
            .map(|member| (&member.node, member.rloc));
        let hosts = self
            .routers
            .iter()
            .map(|router| (&router.host, router.host_address));
        let mobile = (&self.mobile, self.experiment.addresses().mobile(0).addr());
        daemon_nodes.chain(hosts).chain([mobile])
    }

    /// Mends what the last move broke, and says what the next will change.
    pub fn prepare(&mut self) -> Result<Change> {
        let server = &mut self.map_servers[0].daemon;
        if self.experiment.scenario.faults.first_map_server().is_some()
            && server.exit_status()?.is_some()
        {
            server.restart()?;
        }
        let (plan, home) = (self.experiment.addresses(), &self.homes[self.home]);
        let mut change = Change {
            eid: plan.mobile(0).addr(),
            before: Lookup::Locator(home.rloc),
            new_locator: plan.home_rloc(1),
            old_home: HOMES[self.home],
            new_home: HOMES[self.home],
        };
        match self.experiment.step.kind {
            Kind::Host | Kind::MakeBeforeBreak => {
                let next = &self.homes[1 - self.home];
                // Its notice of the last move may have been lost, and that must not slow this one.
                let limit = PATIENCE + 4 * self.experiment.scenario.timers.retransmit_interval.0;
                poll_for("the old ETR to give the host up", limit, || {
                    let rows = next.daemon.show("database")?;
                    let mut rows = rows.as_array().into_iter().flatten();
                    Ok(rows.all(|row| row["state"] != "registered").then_some(()))
                })?;
                change.new_locator = next.rloc;
                change.new_home = HOMES[1 - self.home];
            }
            Kind::Nat => {
                let locator = |moves: usize| match moves % PLACES.len() {
                    0 => home.rloc,
                    _ => plan.map_server(0),
                };
                change.before = Lookup::Locator(locator(self.moves_made));
                change.new_locator = locator(self.moves_made + 1);
            }
            Kind::Rloc => change.new_locator = plan.changed_rloc(self.moves_made),
            Kind::Failover | Kind::Blackhole => {
                self.fabric.set_address(home.port, Some(home.rloc));
                home.node.links().set_up("wan")?;
                self.experiment.route_underlay(&home.node, "wan")?;
            }
            Kind::Appear => {
                change.eid = plan.mobile(self.moves_made + 1).addr();
                (change.before, change.new_locator) = (Lookup::Negative, home.rloc);
            }
            Kind::FirstContact => {
                for router in self.routers.iter().filter(|_| self.moves_made > 0) {
                    router.itr.daemon.cli(&["clear", "map-cache"])?;
                }
                (change.before, change.new_locator) = (Lookup::Miss, home.rloc);
            }
            Kind::CrowdArrives | Kind::CrowdMoves => {}
        }
        Ok(change)
    }

    /// Does to the first Map-Server what the scenario says, and starts the losses and the trace.
    pub fn begin_faults(&mut self) -> Result {
        let (scenario, server) = (self.experiment.scenario, &mut self.map_servers[0].daemon);
        match scenario.faults.first_map_server() {
            Some(ServerFault::Dies) => server.kill()?,
            Some(ServerFault::Restarts) => server.stop().and_then(|_| server.restart())?,
            Some(ServerFault::CrashesAndRestarts) => server.restart()?,
            None => {}
        }
        let ports: Vec<_> = self.map_servers.iter().map(|server| server.port).collect();
        self.fabric.begin_move(scenario, &ports);
        Ok(())
    }

    pub fn whereabouts(&self) -> String {
        format!("The host is behind {}.", HOMES[self.home])
    }

    pub fn make(&mut self, change: Change) -> Result {
        self.moves_made += 1;
        let (kind, old_home) = (self.experiment.step.kind, self.home);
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
                home.node
                    .links()
                    .add_address("wan", IpNet::from(home.rloc))?;
                home.node.links().remove_address("wan", IpNet::from(old))?;
            }
            Kind::Nat => {
                let [from, to] =
                    [self.moves_made - 1, self.moves_made].map(|moves| moves % PLACES.len());
                nats::roam(self.experiment, home, from, to)?;
            }
            Kind::Failover => {
                self.fabric.set_address(home.port, None);
                home.node.links().set_down("wan")?;
            }
            Kind::Blackhole => self.fabric.set_address(home.port, None),
            Kind::Appear => {
                let address = self.experiment.addresses().mobile(self.moves_made);
                self.mobile.links().add_address("eth0", address)?;
                self.fabric.attach(old_home, None, change.eid);
            }
            // What happens here is the traffic, or the announcements, of whoever measures it.
            Kind::FirstContact | Kind::CrowdArrives | Kind::CrowdMoves => {}
        }
        Ok(())
    }
}

impl Drop for Network<'_> {
    /// The daemons end side by side, instead of each as it is dropped.
    fn drop(&mut self) {
        for router in &mut self.routers {
            let _ = router.itr.daemon.signal(Signal::SIGKILL);
        }
    }
}
