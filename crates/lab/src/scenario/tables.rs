//! The tables of a scenario file, and what follows from them.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use toml::Spanned;
use waypost_testbed::Result;
use waypost_toml_file::Source;

use super::values::{
    self, Count, Encapsulation, Family, Kind, MessageType, Mode, Percent, ServerFault, Time,
};

pub const MAP_SERVERS: [&str; 4] = ["map-server", "map-server2", "map-server3", "map-server4"];
pub const MAP_SERVER: &str = MAP_SERVERS[0];
/// The routers of the sites where the host can be.
pub const HOMES: [&str; 2] = ["home1", "home2"];

/// The least that a record can say, and what a Map-Server gives an unregistered host.
pub const SHORT_TTL: Duration = Duration::from_secs(60);

const MAX_ANNOUNCEMENTS: usize = 1_000_000;

pub type Seed = Count<0, { u32::MAX as usize }>;
pub type Routers = Count<1, 250>;
pub type Hosts = Count<1, 60_000>;
/// Moves a second.
pub type Rate = Count<1, 60_000>;
pub type Repetitions = Count<1, 10_000>;

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Scenario {
    #[serde(skip)]
    pub name: String,
    #[serde(default)]
    pub description: String,
    #[serde(default)]
    pub seed: Seed,
    #[serde(default = "fast_modes", deserialize_with = "values::one_or_more")]
    pub modes: Vec<Mode>,
    #[serde(default)]
    pub family: Family,
    #[serde(default)]
    pub encapsulation: Encapsulation,
    #[serde(default)]
    pub sites: Sites,
    #[serde(default)]
    pub(super) links: Links,
    #[serde(default, rename = "link", skip_serializing_if = "Vec::is_empty")]
    exceptions: Vec<NodeLink>,
    #[serde(default)]
    pub traffic: Traffic,
    #[serde(default)]
    pub faults: Faults,
    #[serde(default, rename = "burst", skip_serializing_if = "Vec::is_empty")]
    pub bursts: Vec<Burst>,
    #[serde(default)]
    pub timers: Timers,
    #[serde(default, rename = "move")]
    pub moves: Vec<Move>,
}

/// The routers that hold the host's mapping: borders first, idle ones last.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Sites {
    pub routers: Routers,
    idle: Option<Spanned<Count<0, 249>>>,
    borders: Option<Spanned<Count<0, 250>>>,
    pub map_servers: Count<1, 4>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Links {
    pub delay: Time<0, 1>,
    jitter: Option<Spanned<Time<0, 1>>>,
    pub loss: Percent,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct NodeLink {
    node: Spanned<String>,
    delay: Option<Time<0, 1>>,
    jitter: Option<Time<0, 1>>,
    loss: Option<Percent>,
}

/// What joins one node to the core, in each direction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    pub delay: Duration,
    pub jitter: Duration,
    pub loss: f64,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Traffic {
    pub interval: Time<100, 1>,
}

/// They apply from each move until it has been measured.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Faults {
    pub control_loss: Percent,
    pub map_server_outage: Time<0, 600>,
    first_map_server: Option<Spanned<ServerFault>>,
}

/// Every control message of these types that is sent in this time is lost.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Burst {
    #[serde(deserialize_with = "values::one_or_more")]
    pub messages: Vec<MessageType>,
    /// From the move.
    #[serde(default)]
    pub after: Time<0, 600>,
    pub length: Time<1000, 600>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Timers {
    pub probe_interval: Time<10_000, 60>,
    pub retransmit_interval: Time<10_000, 60>,
    /// The daemons retransmit only by the RFCs' fixed timers.
    pub rfc_timers: bool,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Move {
    pub kind: Kind,
    #[serde(default = "ten")]
    pub repetitions: Repetitions,
    pub pause: Option<Time<0, 600>>,
    timeout: Option<Time<1000, 600>>,
    /// These three are for a crowd.
    pub(super) hosts: Option<Hosts>,
    pub(super) rate: Option<Rate>,
    duration: Option<Time<1000, 600>>,
}

impl Scenario {
    /// Also checks the values that only make sense together.
    pub(super) fn read(name: &str, source: &Source) -> Result<Self> {
        let scenario = Self {
            name: name.to_owned(),
            ..source.deserialize()?
        };
        scenario.check_sites(source)?;
        scenario.check_links(source)?;
        scenario.check_crowds(source)?;
        if scenario.moves.is_empty() {
            let error = source.error(usize::MAX..usize::MAX, "the file ends without a [[move]]");
            return Err(error
                .fix("add [[move]], and under it kind = \"host\"")
                .into());
        }
        Ok(scenario)
    }

    fn check_sites(&self, source: &Source) -> Result {
        let (sites, routers) = (&self.sites, self.sites.routers.0);
        if let Some(idle) = sites.idle.as_ref().filter(|n| n.get_ref().0 >= routers) {
            let error = source.error(idle.span(), format!("none of {routers} routers would send"));
            return Err(error.fix("make `idle` less than `routers`").into());
        }
        if let Some(borders) = sites.borders.as_ref().filter(|n| n.get_ref().0 > routers) {
            let error = source.error(borders.span(), format!("there are only {routers} routers"));
            return Err(error.fix("`routers` counts the borders too").into());
        }
        if let Some(fault) = &self.faults.first_map_server
            && self.surviving_map_servers().is_empty()
        {
            let error = source.error(fault.span(), "no Map-Server would be left");
            return Err(error.fix("set map-servers = 2 under [sites]").into());
        }
        Ok(())
    }

    fn check_crowds(&self, source: &Source) -> Result {
        #[derive(Deserialize)]
        struct Places {
            #[serde(default, rename = "move")]
            moves: Vec<Spanned<toml::Table>>,
        }
        let places: Places = source.deserialize()?;
        for (step, place) in self.moves.iter().zip(places.moves) {
            let nat66 = step.kind == Kind::Nat && self.family == Family::Ipv6;
            if let Some(mistake) = step
                .mistake()
                .or(nat66.then_some("the lab's NATs are IPv4 only"))
            {
                return Err(source.error(place.span(), mistake).into());
            }
        }
        Ok(())
    }

    fn check_links(&self, source: &Source) -> Result {
        const JITTER: &str = "the jitter is more than the delay";
        if let Some(jitter) = &self.links.jitter
            && jitter.get_ref().0 > self.links.delay.0
        {
            return Err(source.error(jitter.span(), JITTER).into());
        }
        let nodes = self.nodes();
        for (place, link) in self.exceptions.iter().enumerate() {
            let refuse = |message: &str| source.error(link.node.span(), message);
            let Some(node) = nodes.iter().find(|node| link.is_for(node)) else {
                let last = router_name(self.sites.routers.0 - 1);
                let fix = format!(
                    "name {}, home1, home2, or one of router1 to {last}",
                    self.map_servers().join(", ")
                );
                return Err(refuse("there is no such node").fix(fix).into());
            };
            if self.exceptions[..place]
                .iter()
                .any(|other| other.is_for(node))
            {
                return Err(refuse("this node already has a [[link]]").into());
            }
            if self.link(node).jitter > self.link(node).delay {
                return Err(refuse(JITTER).into());
            }
        }
        Ok(())
    }

    /// Drops what no longer fits, so that the scenario stays a valid file.
    pub fn set_routers(&mut self, routers: Routers) {
        self.sites.routers = routers;
        if let Some(idle) = &mut self.sites.idle {
            idle.get_mut().0 = idle.get_ref().0.min(routers.0 - 1);
        }
        if let Some(borders) = &mut self.sites.borders {
            borders.get_mut().0 = borders.get_ref().0.min(routers.0);
        }
        let nodes = self.nodes();
        self.exceptions
            .retain(|link| nodes.iter().any(|node| link.is_for(node)));
    }

    pub fn map_servers(&self) -> &'static [&'static str] {
        &MAP_SERVERS[..self.sites.map_servers.0]
    }

    /// Those that run after a move.
    pub fn surviving_map_servers(&self) -> &'static [&'static str] {
        let dead = self.faults.first_map_server() == Some(ServerFault::Dies);
        &self.map_servers()[usize::from(dead)..]
    }

    pub fn link(&self, node: &str) -> Link {
        let own = self.exceptions.iter().find(|link| link.is_for(node));
        let jitter = self.links.jitter.as_ref().map(|jitter| *jitter.get_ref());
        let jitter = own.and_then(|own| own.jitter).or(jitter);
        let loss = own.and_then(|own| own.loss).unwrap_or(self.links.loss);
        Link {
            delay: own.and_then(|own| own.delay).unwrap_or(self.links.delay).0,
            jitter: jitter.unwrap_or_default().0,
            loss: loss.probability(),
        }
    }

    /// The one-way delay between two nodes.
    pub fn path(&self, from: &str, to: &str) -> Duration {
        self.link(from).delay + self.link(to).delay
    }

    pub fn describe_network(&self) -> String {
        let usual = self.link("");
        let mut text = match usual.delay {
            Duration::ZERO => "Links: no delay".to_owned(),
            delay => format!("Links: {delay:?}"),
        };
        if !usual.jitter.is_zero() {
            text += &format!(" ± {:?}", usual.jitter);
        }
        for (loss, what) in [
            (self.links.loss, "loss"),
            (self.faults.control_loss, "control loss"),
        ] {
            if loss.0 > 0.0 {
                text += &format!(", {}% {what}", loss.0);
            }
        }
        if !self.exceptions.is_empty() {
            text += &format!(", {} set apart", self.exceptions.len());
        }
        text += ".";
        for Burst {
            messages,
            after,
            length,
        } in &self.bursts
        {
            let names: Vec<_> = messages.iter().map(MessageType::to_string).collect();
            let (names, end) = (names.join(", "), after.0 + length.0);
            text += &format!(" Lost from {:?} to {end:?}: {names}.", after.0);
        }
        if let Some(fault) = self.faults.first_map_server() {
            let (fault, count) = (
                fault.to_string().replace('-', " "),
                self.sites.map_servers.0,
            );
            text += &format!(" Map-Server 1 of {count} {fault}.");
        }
        if self.encapsulation == Encapsulation::VxlanGpe {
            text += " VXLAN-GPE.";
        }
        text
    }

    /// No packet takes longer than this between two nodes.
    pub fn longest_path(&self) -> Duration {
        let nodes = self.nodes();
        let links = nodes.iter().map(|node| self.link(node));
        2 * links
            .map(|link| link.delay + link.jitter)
            .max()
            .unwrap_or_default()
    }

    pub(super) fn nodes(&self) -> Vec<String> {
        let others = self
            .map_servers()
            .iter()
            .chain(&HOMES)
            .map(|name| name.to_string());
        (0..self.sites.routers.0)
            .map(router_name)
            .chain(others)
            .collect()
    }
}

impl Sites {
    pub fn senders(&self) -> usize {
        let idle = self.idle.as_ref().map_or(0, |idle| idle.get_ref().0);
        self.routers.0 - idle
    }

    pub fn is_border(&self, router: usize) -> bool {
        self.borders
            .as_ref()
            .is_some_and(|n| router < n.get_ref().0)
    }
}

impl Faults {
    pub fn first_map_server(&self) -> Option<ServerFault> {
        self.first_map_server.as_ref().map(|fault| *fault.get_ref())
    }
}

impl NodeLink {
    fn is_for(&self, node: &str) -> bool {
        self.node.get_ref().trim().eq_ignore_ascii_case(node)
    }
}

impl Move {
    pub fn hosts(&self) -> usize {
        self.hosts.map_or(1000, |hosts| hosts.0)
    }

    /// Moves or arrivals a second.
    pub fn rate(&self) -> usize {
        self.rate.map_or(100, |rate| rate.0)
    }

    /// How many times one of the crowd's hosts announces itself while the lab measures.
    pub fn announcements(&self) -> usize {
        let duration = self.duration.map_or(10.0, |time| time.0.as_secs_f64());
        match self.kind {
            Kind::CrowdMoves => (duration * self.rate() as f64).ceil() as usize,
            _ => self.hosts(),
        }
    }

    /// Without traffic, only a subscription tells a router of a crowd's hosts. No SMR passes a NAT.
    pub fn can_run_under(&self, mode: Mode) -> bool {
        mode.subscribes() || !(self.kind.is_crowd() || self.kind == Kind::Nat)
    }

    /// Why the keys of a crowd do not fit together.
    pub(super) fn mistake(&self) -> Option<&'static str> {
        let moves = self.kind == Kind::CrowdMoves;
        if !self.kind.is_crowd() && (self.hosts.is_some() || self.rate.is_some()) {
            Some("`hosts` and `rate` are only for the kinds crowd-arrives and crowd-moves")
        } else if !moves && self.duration.is_some() {
            Some("`duration` is only for the kind crowd-moves")
        } else if moves && self.rate() > self.hosts() {
            Some("`rate` is more than `hosts`, so a host would move twice within a second")
        } else if self.announcements() > MAX_ANNOUNCEMENTS {
            Some("`rate` and `duration` make more than 1,000,000 moves")
        } else {
            None
        }
    }

    /// Steady traffic before each move. The defaults stay clear of the ETR's flap damping.
    pub fn pause(&self) -> Duration {
        let usual = match self.kind {
            Kind::Rloc | Kind::Failover | Kind::Nat => 500,
            _ => 100,
        };
        self.pause
            .map_or(Duration::from_millis(usual), |pause| pause.0)
    }

    pub fn timeout(&self, mode: Mode) -> Duration {
        let expiry = if self.waits_for_expiry(mode) {
            SHORT_TTL
        } else {
            Duration::ZERO
        };
        self.timeout
            .map_or(expiry + Duration::from_secs(10), |limit| limit.0)
    }

    /// Whether nothing but the end of a TTL tells the ITRs.
    pub fn waits_for_expiry(&self, mode: Mode) -> bool {
        match self.kind {
            Kind::Blackhole | Kind::FirstContact => false,
            Kind::Appear => !mode.subscribes(),
            _ => mode == Mode::Ttl,
        }
    }
}

impl Default for Sites {
    fn default() -> Self {
        Self {
            routers: Count(1),
            idle: None,
            borders: None,
            map_servers: Count(1),
        }
    }
}

impl Default for Traffic {
    fn default() -> Self {
        Self {
            interval: Time(Duration::from_millis(1)),
        }
    }
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            probe_interval: Time(Duration::from_secs(1)),
            retransmit_interval: Time(Duration::from_secs(3)),
            rfc_timers: false,
        }
    }
}

pub fn router_name(index: usize) -> String {
    format!("router{}", index + 1)
}

fn fast_modes() -> Vec<Mode> {
    vec![Mode::Pubsub, Mode::Smr]
}

fn ten() -> Repetitions {
    Count(10)
}
