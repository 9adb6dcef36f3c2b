//! One kind of move under one mode, and the daemons' configuration files for it.

use std::time::Duration;

use waypost_testbed::{Node, Result};

use super::addresses::AddressPlan;
use crate::scenario::{Kind, Mode, Move, Scenario};

const SITE_KEY: &str = r#"key = { secret = "lab site key" }"#;
const PUBSUB_KEY: &str = r#"pubsub-key = { secret = "lab subscriber key" }"#;

/// One kind of move under one mode.
#[derive(Clone, Copy)]
pub struct Experiment<'a> {
    pub scenario: &'a Scenario,
    pub step: &'a Move,
    pub mode: Mode,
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
        node.add_device_route(self.addresses().underlay(), interface, metric)
    }

    pub(super) fn map_server_file(&self) -> String {
        let (eid_space, underlay) = (self.addresses().eid_space(), self.addresses().underlay());
        let retransmit = self.scenario.timers.retransmit_interval.0.as_micros();
        format!(
            "roles = ['map-server']\n\
             [[site]]\nname = 'lab'\nprefixes = ['{eid_space}']\n{SITE_KEY}\n\
             [[subscriber]]\nrlocs = ['{underlay}']\n{PUBSUB_KEY}\n\
             [server]\nretransmit-interval = '{retransmit}us'\n{}",
            self.log()
        )
    }

    pub(super) fn router_file(&self, router: usize) -> String {
        if !self.scenario.sites.is_border(router) {
            let prefix = self.addresses().behind(router, false, 0);
            return self.xtr_file(router + 1, &format!("[[database]]\nprefix = '{prefix}'\n"));
        }
        let mut file = format!("roles = ['pitr']\n{}", self.itr());
        if self.mode == Mode::Pubsub {
            file += &format!(
                "[[subscribe]]\nprefix = '{}'\n",
                self.addresses().eid_space()
            );
        }
        file
    }

    pub(super) fn home_file(&self, home: usize) -> String {
        let prefix = self.addresses().gateway().trunc();
        let ttl = if self.mode == Mode::Ttl { "1m" } else { "24h" };
        let mut tables = match self.step.kind {
            Kind::Rloc | Kind::Failover | Kind::Blackhole => "[[database]]\n",
            _ => "[[dynamic-eid]]\ninterface = 'lan'\n",
        }
        .to_owned();
        tables += &format!("prefix = '{prefix}'\nttl = '{ttl}'\n");
        if self.step.kind.is_multihomed() {
            tables += "[[rloc]]\ninterface = 'backup'\npriority = 2\n";
        }
        self.xtr_file(1001 + home, &tables)
    }

    fn xtr_file(&self, site_id: usize, tables: &str) -> String {
        let (itr, server) = (self.itr(), self.addresses().map_server());
        let send = self.mode == Mode::Smr;
        // `itr` ends inside its [smr] table.
        format!(
            "roles = ['itr', 'etr']\nsite-id = {site_id}\n{itr}send = {send}\n\
             [[map-server]]\naddress = '{server}'\n{SITE_KEY}\n{tables}"
        )
    }

    fn itr(&self) -> String {
        let (eid_space, server) = (self.addresses().eid_space(), self.addresses().map_server());
        let key = if self.mode == Mode::Pubsub {
            PUBSUB_KEY
        } else {
            ""
        };
        // A lost request is repeated as soon as its answer is overdue.
        let overdue = (2 * self.scenario.longest_path() + Duration::from_millis(30)).as_micros();
        let probing = self.step.kind == Kind::Blackhole;
        let probe_interval = self.scenario.timers.probe_interval.0.as_micros();
        format!(
            "eid-space = ['{eid_space}']\n\
             [[rloc]]\ninterface = 'wan'\n\
             [[map-resolver]]\naddress = '{server}'\n{key}\n\
             [map-cache]\nrequest-interval = '{overdue}us'\n\
             [probing]\nenabled = {probing}\ninterval = '{probe_interval}us'\n\
             [forwarding]\nthreads = 1\n{}\
             [smr]\ninterval = '0s'\n",
            self.log()
        )
    }

    fn log(&self) -> String {
        let level = if self.verbose { "info" } else { "warn" };
        format!("[log]\nlevel = '{level}'\n")
    }
}
