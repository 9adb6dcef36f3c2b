//! Tenants with the same addresses on the same routers.

use std::time::Duration;

use waypost_wire::{DATA_PORT, DataHeader, InstanceId};

use crate::support::packets::{Marks, expect_drops, receive};
use crate::support::*;

const BRIEFLY: Duration = Duration::from_millis(200);

struct Router {
    node: Node,
    daemon: Daemon,
    config: String,
    number: u8,
    family: Family,
}

impl Router {
    /// Site `number` of the usual network, to which tenants can be added.
    fn start(bed: &Testbed, core: &Switch, number: u8, family: Family) -> Result<(Self, Node)> {
        let site = Site::start(bed, core, number, Options::over(family, Family::V4), "")?;
        let Site {
            router: node,
            daemon,
            config,
            host,
            ..
        } = site;
        Ok((
            Self {
                node,
                daemon,
                config,
                number,
                family,
            },
            host,
        ))
    }

    /// Returns the tenant's host, which has the same address as the site's own.
    fn add_tenant(&mut self, bed: &Testbed, id: u32) -> Result<Node> {
        let (gateway, eid) = (
            self.family.eid(self.number, 1),
            self.family.eid(self.number, 2),
        );
        let (host, link) = (
            bed.host(&format!("tenant{id}-{}", self.number))?,
            format!("lan{id}"),
        );
        host.connect_behind(&self.node, &link, gateway, eid)?;
        let (space, prefix) = (self.family.eid_space(), eid.trunc());
        let tenant = format!(
            "[[instance]]\nid = {id}\ninterfaces = '{link}'\neid-space = '{space}'\n\
             [[database]]\nprefix = '{prefix}'\ninstance-id = {id}"
        );
        self.config = merged(&self.config, &tenant)?;
        self.daemon.reload(&self.config)?;
        self.daemon.wait_for_row("database", |row| {
            row["instance_id"] == id && row["state"] == "registered"
        })?;

        Ok(host)
    }
}

#[test]
fn tenants_with_the_same_addresses_each_reach_their_own_and_nobody_elses() -> Result {
    for family in [Family::V4, Family::V6] {
        let bed = testbed!();
        let (core, space) = (bed.switch("core")?, family.eid_space());
        let map_server = &format!("[site]\nprefixes = ['{space}', '[7]{space}', '[8]{space}']");
        let _server = MapServer::start(
            &bed,
            &core,
            Options::over(family, Family::V4).map_server(map_server),
        )?;
        let (mut left, left_own) = Router::start(&bed, &core, 1, family)?;
        let (mut right, right_own) = Router::start(&bed, &core, 2, family)?;
        let senders = [
            left_own,
            left.add_tenant(&bed, 7)?,
            left.add_tenant(&bed, 8)?,
        ];
        let receivers = [
            right_own,
            right.add_tenant(&bed, 7)?,
            right.add_tenant(&bed, 8)?,
        ];

        // Every receiver listens on the same address and port, and gets only its tenant's name.
        let eid = family.eid(2, 2).addr();
        let sockets = receivers
            .iter()
            .map(|host| host.udp(eid, 5000))
            .collect::<Result<Vec<_>>>()?;
        for (sender, receiver) in senders.iter().zip(&receivers) {
            sender
                .udp(family.eid(1, 2).addr(), 0)?
                .send_to(sender.name().as_bytes(), (eid, 5000))?;
            transfer(sender, receiver, eid, 1 << 18)?;
        }
        for (sender, socket) in senders.iter().zip(sockets) {
            let mut name = [0; 32];
            let length = socket.recv(&mut name)?;
            assert_eq!(&name[..length], sender.name().as_bytes());
            // The transfers came later, so a stray datagram would be here by now.
            socket.set_nonblocking(true)?;
            assert!(socket.recv(&mut name).is_err());
        }
        for (id, table) in [(7, 100_007), (8, 100_008)] {
            let version = if family == Family::V4 { 4 } else { 6 };
            assert!(
                left.node
                    .exec(&format!("ip -{version} route show table {table}"))?
                    .contains(&format!("dev lisp{id}"))
            );
        }
    }
    Ok(())
}

#[test]
fn no_packet_crosses_between_a_tenant_and_another_or_the_underlay() -> Result {
    let bed = testbed!();
    let core = bed.switch("core")?;
    let map_server = "[site]\nprefixes = ['10.0.0.0/16', '[7]10.0.0.0/16', '[8]10.0.0.0/16']";
    let server = MapServer::start(&bed, &core, Options::default().map_server(map_server))?;
    let (mut router, own) = Router::start(&bed, &core, 1, Family::V4)?;
    let (seven, eight) = (router.add_tenant(&bed, 7)?, router.add_tenant(&bed, 8)?);
    // A subnet that only tenant 8 has, outside `eid-space`.
    router.node.links().add_address("lan8", "172.16.0.1/24")?;
    eight.links().add_address("eth0", "172.16.0.2/24")?;
    server.node.links().add_route("default", "192.0.2.1")?;
    wait_until("the router to reach it", || {
        reaches(&router.node, &eight, "172.16.0.2", BRIEFLY)
    })?;
    wait_until("it to be hidden", || {
        Ok(router
            .node
            .exec("ip route show table 4342")?
            .contains("172.16.0.0/24"))
    })?;

    for (sender, link, receiver, address) in [
        (&seven, "lan7", &eight, "172.16.0.2"),
        (&own, "lan", &eight, "172.16.0.2"),
        (&server.node, "wan", &eight, "172.16.0.2"),
        (&eight, "lan8", &server.node, "192.0.2.100"),
    ] {
        let arrivals = Capture::start(&router.node, link)?;
        let blocked = Blocked::send(sender, receiver, address)?;
        arrivals.wait_for(|packet| packet.bytes.ends_with(Blocked::PAYLOAD))?;
        blocked.confirm(&router.node)?;
    }
    ping(&own, &server.node, server.address)
}

#[test]
fn a_tenant_cannot_enter_another_by_writing_the_lisp_header_itself() -> Result {
    for family in [Family::V4, Family::V6] {
        let bed = testbed!();
        let (core, space) = (bed.switch("core")?, family.eid_space());
        let map_server = &format!("[site]\nprefixes = ['{space}', '[7]{space}', '[8]{space}']");
        let options = Options::over(family, Family::V4).map_server(map_server);
        let server = MapServer::start(&bed, &core, options)?;
        let (mut near, _near_host) = Router::start(&bed, &core, 1, family)?;
        let (mut far, _far_host) = Router::start(&bed, &core, 2, family)?;
        let (neighbour, eight) = (near.add_tenant(&bed, 7)?, near.add_tenant(&bed, 8)?);
        let remote = far.add_tenant(&bed, 7)?;

        let (gateway, victim) = (
            family.eid(1, 1).addr(),
            eight.udp(family.eid(1, 2).addr(), 0)?,
        );
        let (source, target) = ((family.eid(2, 2).addr(), 9).into(), victim.local_addr()?);
        let header = DataHeader::default()
            .with_instance(InstanceId(8))
            .to_bytes();
        let datagram = |payload| {
            [
                &header[..],
                &Marks::USUAL.udp_packet(source, target, 1, payload),
            ]
            .concat()
        };
        for (host, site) in [(&neighbour, 1), (&remote, 2)] {
            let sender = host.udp(family.eid(site, 2).addr(), 0)?;
            sender.send_to(&datagram(b"from tenant 7"), (gateway, DATA_PORT))?;
        }
        expect_drops(&near.daemon, &[("from-tenant", 2)])?;
        let sender = server.node.udp(server.address, 0)?;
        sender.send_to(&datagram(b"from the underlay"), ("192.0.2.1", DATA_PORT))?;
        assert_eq!(receive(&victim)?, b"from the underlay");
    }
    Ok(())
}
