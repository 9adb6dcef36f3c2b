//! One kind of move under one mode, and the daemons' configuration files for it.

use std::time::Duration;

use waypost_testbed::{Node, Result, merged};

use super::addresses::{AddressPlan, PLACES};
use crate::scenario::{Encapsulation, Kind, Mode, Move, Scenario};

const SITE_KEY: &str = r#"key = { secret = "lab site key" }"#;
const PUBSUB_KEY: &str = r#"pubsub-key = { secret = "lab subscriber key" }"#;

/// One kind of move under one mode.
#[derive(Clone, Copy)]
pub struct Experiment<'a> {
    pub scenario: &'a Scenario,
    pub step: &'a Move,
    pub mode: Mode,
    /// Of the losses, the jitter and the pauses.
    pub seed: u64,
    /// The daemons log what they do, not only what goes wrong.
    pub verbose: bool,
    pub capture: bool,
}

impl Experiment<'_> {
    pub fn addresses(&self) -> AddressPlan {
        AddressPlan(self.scenario.family)
    }

    pub fn route_underlay(&self, node: &Node, interface: &str) -> Result {
        let metric = if interface == "wan" { 1 } else { 2 };
        node.links()
            .add_device_route(self.addresses().underlay(), interface, metric)
    }

    /// Whether a move leaves the network so that the next one would not be the same.
    pub fn needs_a_testbed_for_each_move(&self) -> bool {
        let kind = self.step.kind;
        kind.is_crowd()
            || kind == Kind::FirstContact
            || self.scenario.faults.first_map_server().is_some()
    }

    pub(super) fn map_server_file(&self, server: usize) -> Result<String> {
        let (eid_space, underlay) = (self.addresses().eid_space(), self.addresses().underlay());
        let retransmit = self.scenario.timers.retransmit_interval.0.as_micros();
        let own = format!(
            "roles = ['map-server']
            site = [{{ name = 'lab', prefixes = ['{eid_space}'], {SITE_KEY} }}]
            subscriber = [{{ rlocs = ['{underlay}'], {PUBSUB_KEY} }}]
            server.retransmit-interval = '{retransmit}us'"
        );
        let own = merged(&own, &self.common())?;
        if self.step.kind != Kind::Nat || server > 0 {
            return Ok(own);
        }
        let address = self.addresses().map_server(server);
        let relay = format!(
            "roles = ['map-server', 'rtr']
            rloc = [{{ interface = 'wan' }}]
            nat-relay = [{{ address = '{address}' }}]
            map-resolver = [{{ address = '{address}', {PUBSUB_KEY} }}]
            forwarding.threads = 1"
        );
        merged(&own, &relay)
    }

    pub(super) fn router_file(&self, router: usize) -> Result<String> {
        let is_border = self.scenario.sites.is_border(router);
        let file = if is_border {
            merged("roles = ['pitr']", &self.itr()?)?
        } else {
            let prefix = self.addresses().behind(router, false, 0);
            self.xtr_file(router + 1, &format!("[[database]]\nprefix = '{prefix}'"))?
        };
        if self.mode.subscribes() && (is_border || self.step.kind.is_crowd()) {
            let eid_space = self.addresses().eid_space();
            return merged(&file, &format!("[[subscribe]]\nprefix = '{eid_space}'"));
        }
        Ok(file)
    }

    pub(super) fn home_file(&self, home: usize) -> Result<String> {
        let prefix = self.addresses().gateway().trunc();
        let ttl = if self.mode == Mode::Ttl { "1m" } else { "24h" };
        let table = match self.step.kind {
            Kind::Rloc | Kind::Failover | Kind::Blackhole | Kind::Nat | Kind::FirstContact => {
                "[[database]]"
            }
            _ => "[[dynamic-eid]]\ninterface = 'lan'",
        };
        let mut tables = format!("{table}\nprefix = '{prefix}'\nttl = '{ttl}'\n");
        if self.step.kind.is_multihomed() {
            tables += "[[rloc]]\ninterface = 'backup'\npriority = 2";
        }
        if self.step.kind == Kind::Nat {
            tables += "[nat]\ntraversal = true\n";
            tables.extend(
                PLACES[1..]
                    .iter()
                    .map(|place| format!("[[rloc]]\ninterface = '{place}'\n")),
            );
        }
        self.xtr_file(1001 + home, &tables)
    }

    fn xtr_file(&self, site_id: usize, tables: &str) -> Result<String> {
        let mut own = format!("roles = ['itr', 'etr']\nsite-id = {site_id}\n");
        if matches!(self.mode, Mode::Pubsub | Mode::Ttl) {
            own += "smr.send = false\n";
        }
        own += &self.for_each_server("map-server", SITE_KEY);
        merged(&merged(&own, &self.itr()?)?, tables)
    }

    fn itr(&self) -> Result<String> {
        let probe_interval = self.scenario.timers.probe_interval.0.as_micros();
        let mut own = format!(
            "eid-space = ['{}']
            rloc = [{{ interface = 'wan' }}]
            probing.interval = '{probe_interval}us'
            forwarding.threads = 1\n",
            self.addresses().eid_space()
        );
        if self.scenario.encapsulation == Encapsulation::VxlanGpe {
            // Where nothing is probed, a router has to be told that the others take it.
            own += &format!(
                "forwarding.encapsulation = 'vxlan-gpe'
                forwarding.assume-vxlan-gpe = {}\n",
                self.mode != Mode::Shipped
            );
        }
        if self.mode != Mode::Shipped {
            // Each of the other modes has only its own way of spreading a change, at its best:
            // no limit on SMRs, and a lost request is repeated as soon as its answer is overdue.
            let overdue = 2 * self.scenario.longest_path() + Duration::from_millis(30);
            own += &format!(
                "map-cache.request-interval = '{}us'
                probing.enabled = {}
                smr.interval = '0s'\n",
                overdue.as_micros(),
                self.step.kind == Kind::Blackhole
            );
        }
        let key = if self.mode.subscribes() {
            PUBSUB_KEY
        } else {
            ""
        };
        merged(
            &(own + &self.for_each_server("map-resolver", key)),
            &self.common(),
        )
    }

    fn for_each_server(&self, table: &str, key: &str) -> String {
        let servers =
            (0..self.scenario.sites.map_servers.0).map(|n| self.addresses().map_server(n));
        servers
            .map(|address| format!("[[{table}]]\naddress = '{address}'\n{key}\n"))
            .collect()
    }

    /// What every daemon's file has.
    fn common(&self) -> String {
        let level = if self.verbose { "info" } else { "warn" };
        let mut keys = format!("log.level = '{level}'\n");
        if self.scenario.timers.rfc_timers {
            keys += "control.rfc-timers = true";
        }
        keys
    }
}
