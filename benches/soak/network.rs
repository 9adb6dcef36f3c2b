//! Four sites, a Map-Server and a roaming host, with traffic between them, and what can happen.

use std::collections::BTreeMap;
use std::net::{IpAddr, TcpStream};
use std::time::Duration;

use ipnet::IpNet;
use waypost_testbed::{
    Daemon, Error, Family, Flows, MapServer, Node, Options, Result, Site, Switch, Testbed, merged,
};

pub const SITES: usize = 4;
const INTERVAL: Duration = Duration::from_millis(20);
const ROAMER: &str = "10.0.9.9";
const GATEWAY: &str = "10.0.9.1";
const GATEWAY_MAC: [u8; 6] = [2, 0, 0, 0, 9, 1];

/// Timers are short, so that half an hour holds as many of them as half a day usually does.
const ROUTERS: &str = "
    map-server.register-interval = '2s'
    map-cache.refresh-interval = '2s'
    dynamic-eid = [{ prefix = '10.0.9.0/24', interface = 'roam' }]";
const MAP_SERVER: &str = "
    server = { registration-timeout = '10s', restart-grace = '5s' }
    subscriber.lisp-sec-key = { secret = 'lisp-sec key' }";
/// A wide subscriber, one that uses LISP-SEC, and two that subscribe on a miss.
const VARIANTS: [&str; SITES] = [
    "subscribe = [{ prefix = '10.0.0.0/16' }]",
    "map-resolver.lisp-sec-key = { secret = 'lisp-sec key' }",
    "",
    "",
];

#[derive(Clone, Copy, Debug)]
pub enum Event {
    MoveHost(usize),
    ChangeRloc(usize),
    /// Adds a prefix or takes it away again.
    ReloadRouter(usize),
    RestartRouter(usize),
    KillRouter(usize),
    /// Adds a site or takes it away again.
    ReloadMapServer,
    RestartMapServer,
    KillMapServer,
}

pub struct Network {
    pub sites: Vec<Site>,
    pub map_server: MapServer,
    /// Around the ring of sites, from every site to the roamer, and from the roamer, by name.
    pub flows: BTreeMap<String, Flows>,
    /// Site 0's end and the roamer's end of one connection that has to last.
    pub connection: (TcpStream, TcpStream),
    roamer: Node,
    roamer_site: usize,
    access: Vec<Switch>,
    has_extra_prefix: [bool; SITES],
    has_extra_site: bool,
    _core: Switch,
}

impl Network {
    pub fn start(bed: &Testbed) -> Result<Self> {
        let options = Options {
            routers: ROUTERS,
            map_server: MAP_SERVER,
            ..Options::default()
        };
        let core = bed.switch("core")?;
        let map_server = MapServer::start(bed, &core, options)?;
        let (mut sites, mut access) = (Vec::new(), Vec::new());
        for (number, variant) in (1..).zip(VARIANTS) {
            let site = Site::start(bed, &core, number, options, variant)?;
            let switch = bed.switch(&format!("access{number}"))?;
            switch.plug(&site.router, "roam")?;
            site.router.links().set_mac("roam", GATEWAY_MAC)?;
            site.router
                .links()
                .add_address("roam", format!("{GATEWAY}/24"))?;
            sites.push(site);
            access.push(switch);
        }
        let roamer = bed.host("roamer")?;
        attach(&roamer, &access[1])?;

        let mut flows = BTreeMap::new();
        let mut add_flow = |from: &Node, to: &Node, address: IpAddr| {
            let flow = Flows::start(&[from], to, address, INTERVAL)?;
            let flow = flows
                .entry(format!("{} to {}", from.name(), to.name()))
                .or_insert(flow);
            flow.wait_flowing()
        };
        add_flow(&roamer, &sites[0].host, sites[0].eid)?;
        for (site, next) in sites.iter().zip(sites.iter().cycle().skip(1)) {
            add_flow(&site.host, &next.host, next.eid)?;
            add_flow(&site.host, &roamer, ROAMER.parse()?)?;
        }
        Ok(Self {
            connection: sites[0].host.tcp(&roamer, ROAMER)?,
            sites,
            map_server,
            flows,
            roamer,
            roamer_site: 1,
            access,
            has_extra_prefix: [false; SITES],
            has_extra_site: false,
            _core: core,
        })
    }

    pub fn apply(&mut self, event: Event) -> Result {
        match event {
            Event::MoveHost(site) => {
                self.roamer.links().delete_link("eth0")?;
                self.roamer_site = site;
                attach(&self.roamer, &self.access[site])
            }
            Event::ChangeRloc(index) => {
                let site = &mut self.sites[index];
                let old = IpNet::new(site.rloc, 24)?;
                // Each site has three addresses to go round.
                let addresses = [1, 11, 21].map(|number| Family::V4.rloc(number + index as u8));
                let place = addresses.iter().position(|&address| address == old);
                let new = addresses[place.map_or(0, |place| (place + 1) % addresses.len())];
                site.router.links().remove_address("wan", old)?;
                site.rloc = new.addr();
                site.router.links().add_address("wan", new)
            }
            Event::ReloadRouter(index) => {
                self.has_extra_prefix[index] ^= true;
                let extra = format!("[[database]]\nprefix = '{}'", extra_prefix(index));
                let site = &mut self.sites[index];
                reload(
                    &site.router,
                    &site.daemon,
                    &site.config,
                    self.has_extra_prefix[index].then_some(&extra),
                )
            }
            Event::ReloadMapServer => {
                self.has_extra_site ^= true;
                let extra =
                    "[[site]]\nname = 'extra'\nprefixes = '10.1.0.0/16'\nkey.secret = 'extra'";
                let server = &self.map_server;
                reload(
                    &server.node,
                    &server.daemon,
                    &server.config,
                    self.has_extra_site.then_some(extra),
                )
            }
            Event::RestartRouter(site) => stop_and_start(&mut self.sites[site].daemon),
            Event::KillRouter(site) => self.sites[site].daemon.restart(),
            Event::RestartMapServer => stop_and_start(&mut self.map_server.daemon),
            Event::KillMapServer => self.map_server.daemon.restart(),
        }
    }

    /// What the Map-Server ought to hold.
    pub fn truth(&self) -> Result<BTreeMap<IpNet, Vec<IpAddr>>> {
        let roamer = IpNet::from(ROAMER.parse::<IpAddr>()?);
        let mut truth = BTreeMap::from([(roamer, vec![self.sites[self.roamer_site].rloc])]);
        for (index, site) in self.sites.iter().enumerate() {
            truth.insert(site.prefix, vec![site.rloc]);
            if self.has_extra_prefix[index] {
                truth.insert(extra_prefix(index), vec![site.rloc]);
            }
        }
        Ok(truth)
    }

    pub fn daemons(&self) -> impl Iterator<Item = (&str, &Daemon)> {
        let routers = self
            .sites
            .iter()
            .map(|site| (site.router.name(), &site.daemon));
        routers.chain([(self.map_server.node.name(), &self.map_server.daemon)])
    }
}

fn extra_prefix(site: usize) -> IpNet {
    Family::V4.eid(100 + site as u8, 0)
}

fn attach(roamer: &Node, access: &Switch) -> Result {
    access.plug(roamer, "eth0")?;
    roamer.links().set_mac("eth0", [2, 0, 0, 0, 9, 9])?;
    roamer.links().add_address("eth0", format!("{ROAMER}/24"))?;
    roamer.links().add_route("default", GATEWAY)
}

fn reload(node: &Node, daemon: &Daemon, config: &str, extra: Option<&str>) -> Result {
    node.write_config(&merged(config, extra.unwrap_or_default())?)?;
    daemon.cli(&["reload"]).map(drop)
}

fn stop_and_start(daemon: &mut Daemon) -> Result {
    match daemon.stop()? {
        status if status.success() => daemon.restart(),
        status => Err(Error::new(format!(
            "a clean stop ended with {status}:\n{}",
            daemon.log()
        ))),
    }
}
