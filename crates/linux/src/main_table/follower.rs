//! Keeps the routes current, from notifications where those say enough and from a dump otherwise.
//!
//! The dump arrives on the same socket as the notifications, a datagram at a time. So a route that
//! is added while a large table is being read is noticed at once.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use rtnetlink::packet_core::{NLM_F_MULTIPART, NLM_F_REPLACE};

use super::interest::Interest;
use super::routes::MainRoutes;
use crate::netlink::message::{Message, messages};
use crate::netlink::{Family, KERNEL_PATH_PROTOCOL, Listener, Netlink, PROTOCOL, Received};
use crate::nexthop::{self, NexthopObjects, RTM_DELNEXTHOP, RTM_NEWNEXTHOP, RTNLGRP_NEXTHOP};
use crate::route::{self, ListedRoute, MAIN_TABLE, Route, RouteKey};
use crate::watcher::Loss;

const GROUPS: [u32; 7] = [
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    RTNLGRP_NEXTHOP,
    libc::RTNLGRP_IPV4_RULE,
    libc::RTNLGRP_IPV6_RULE,
    libc::RTNLGRP_IPV4_NETCONF,
    libc::RTNLGRP_IPV6_NETCONF,
];
/// How long one call to `read` goes on, so that a routing daemon's full table starves nothing.
const SLICE: Duration = Duration::from_millis(1);
/// The most changes that are remembered during a dump. After more, the table is read again.
const MAX_NOTIFIED: usize = 65_536;

pub struct MainTable {
    socket: Listener,
    ignored_ports: [u32; 2],
    mirror: Mirror,
    /// A dump starts no sooner, so that dumps take at most half of the thread's time.
    rest_until: Instant,
}

/// What one call to [`MainTable::read`] found.
#[derive(Default)]
pub struct RoutingChanges {
    /// Any route, rule or setting.
    pub any: bool,
    /// The routes that are kept.
    pub main: bool,
    /// A rule was removed or a setting changed, or notifications were lost.
    pub needs_repair: bool,
    /// The tables in which one of our routes may have been removed or replaced.
    pub disturbed_tables: BTreeSet<u32>,
    /// Somebody else's rule, or a table that such a rule may use.
    pub policy: bool,
}

struct Mirror {
    netlink: Netlink,
    interest: Interest,
    routes: MainRoutes,
    /// `None` after a change, until they are needed and read again.
    objects: Option<NexthopObjects>,
    objects_changed: bool,
    dump: Option<Dump>,
    needs_dump: bool,
}

struct Dump {
    family: Family,
    routes: MainRoutes,
    /// The keys that notifications named meanwhile. The dump may hold an older state of them.
    notified: BTreeSet<RouteKey>,
    began: Instant,
}

impl MainTable {
    /// The changes that are made through `ignored_ports` are not reported.
    pub fn open(ignored_ports: [u32; 2]) -> io::Result<Self> {
        let mirror = Mirror {
            netlink: Netlink::open()?,
            interest: Interest::default(),
            routes: MainRoutes::default(),
            objects: None,
            objects_changed: false,
            dump: None,
            needs_dump: true,
        };
        Ok(Self {
            socket: subscribe(ignored_ports)?,
            ignored_ports,
            mirror,
            rest_until: Instant::now(),
        })
    }

    pub fn routes(&self) -> &MainRoutes {
        &self.mirror.routes
    }

    pub fn set_interest(&mut self, interest: Interest) {
        self.mirror.needs_dump |= interest != self.mirror.interest;
        self.mirror.interest = interest;
    }

    /// The kernel removes IPv4 routes and nexthop objects without a notification when their link,
    /// their link's last address or their source address goes.
    pub fn note_loss(&mut self, loss: Loss) {
        let may_be_gone = |listed: &ListedRoute| match loss {
            Loss::Link(index) => listed.route.uses(|used| used == index),
            Loss::Address(index, address) => {
                listed.protocol != libc::RTPROT_KERNEL
                    && (listed.route.source == Some(address)
                        || listed.route.uses(|used| used == index))
            }
            Loss::Unknown => true,
        };
        let mirror = &mut self.mirror;
        let dumped = mirror.dump.iter().flat_map(|dump| dump.routes.iter());
        mirror.needs_dump |=
            loss == Loss::Unknown || mirror.routes.iter().chain(dumped).any(may_be_gone);
        (mirror.objects, mirror.objects_changed) = (None, true);
    }

    /// When `read` has work to do even if the socket stays silent.
    pub fn deadline(&self) -> Option<Instant> {
        (self.mirror.needs_dump && self.mirror.dump.is_none()).then_some(self.rest_until)
    }

    /// Reads until the routes are those of the present interest.
    pub fn catch_up(&mut self, changes: &mut RoutingChanges) -> io::Result<()> {
        if self.mirror.needs_dump {
            self.start_afresh(changes)?;
            self.rest_until = Instant::now();
            self.read(changes)?;
        }
        while self.mirror.dump.is_some() {
            self.read(changes)?;
        }
        Ok(())
    }

    /// Takes in some of what the kernel has to say. After an error the table is read again.
    pub fn read(&mut self, changes: &mut RoutingChanges) -> io::Result<()> {
        let result = self.read_slice(changes);
        if result.is_err() {
            self.start_afresh(changes)?;
        }
        result
    }

    fn read_slice(&mut self, changes: &mut RoutingChanges) -> io::Result<()> {
        if self
            .deadline()
            .is_some_and(|deadline| deadline <= Instant::now())
        {
            self.mirror.begin_dump(&self.socket)?;
        }
        let (until, port) = (Instant::now() + SLICE, self.socket.port());
        loop {
            let mut dump_ended = false;
            match self.socket.receive()? {
                Received::Datagram(datagram) => {
                    for message in messages(datagram) {
                        dump_ended |= self.mirror.apply(message, port, changes)?;
                    }
                }
                Received::Nothing => break,
                Received::Overrun => return self.start_afresh(changes),
            }
            if dump_ended && let Some(took) = self.mirror.continue_dump(&self.socket)? {
                self.rest_until = Instant::now() + took;
                changes.main = true;
            }
            if Instant::now() > until {
                break;
            }
        }
        self.mirror.follow_objects(changes)
    }

    /// A new socket has neither old notifications nor half a dump in it.
    fn start_afresh(&mut self, changes: &mut RoutingChanges) -> io::Result<()> {
        self.socket = subscribe(self.ignored_ports)?;
        self.mirror.dump = None;
        self.note_loss(Loss::Unknown);
        (changes.any, changes.needs_repair) = (true, true);
        Ok(())
    }
}

impl AsFd for MainTable {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn subscribe(ignored_ports: [u32; 2]) -> io::Result<Listener> {
    let socket = Listener::open(&GROUPS)?;
    socket.ignore(ignored_ports).map(|()| socket)
}

impl Mirror {
    fn begin_dump(&mut self, socket: &Listener) -> io::Result<()> {
        self.netlink.wait_for_changes_under_way()?;
        self.needs_dump = false;
        self.dump = Some(Dump {
            family: Family::V4,
            routes: MainRoutes::default(),
            notified: BTreeSet::new(),
            began: Instant::now(),
        });
        request_dump(socket, Family::V4)
    }

    /// Goes on to IPv6, or else adopts the dump and returns how long it took.
    fn continue_dump(&mut self, socket: &Listener) -> io::Result<Option<Duration>> {
        if let Some(dump) = self.dump.as_mut().filter(|dump| dump.family == Family::V4) {
            dump.family = Family::V6;
            return request_dump(socket, Family::V6).map(|()| None);
        }
        let Some(mut dump) = self.dump.take() else {
            return Ok(None);
        };
        for key in &dump.notified {
            dump.routes.remove(key);
            for (group, listed) in self.routes.remove(key) {
                dump.routes.add(group, listed);
            }
        }
        self.routes = dump.routes;
        // An object may have changed after the dump passed a route that uses it.
        self.objects_changed = true;
        Ok(Some(dump.began.elapsed()))
    }

    /// Returns whether the message ends the dump of a family.
    fn apply(
        &mut self,
        message: Message,
        port: u32,
        changes: &mut RoutingChanges,
    ) -> io::Result<bool> {
        self.needs_dump |= message.is_interrupted();
        match message.result() {
            // A family that has never had a route has no main table.
            Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            Some(_) => return Ok(true),
            None => {}
        }
        // The notification of an IPv6 route may carry this flag too, but not our port.
        let is_dumped = message.flags & NLM_F_MULTIPART != 0 && message.port == port;
        let is_route = matches!(message.kind, libc::RTM_NEWROUTE | libc::RTM_DELROUTE);
        if is_route && route::protocol_of(message.body()) == Some(KERNEL_PATH_PROTOCOL) {
            return Ok(false);
        }
        changes.any |= !is_dumped;
        match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => match ListedRoute::parse(message.body()) {
                Some(listed) if is_dumped => self.route_dumped(listed)?,
                Some(listed) => self.route_notified(listed, message, changes)?,
                None => {}
            },
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {
                (self.objects, self.objects_changed) = (None, true);
                // Its routes go with it, even if its ID is in use again by the time we look.
                if let Some(gone) =
                    nexthop::object_id(message.body()).filter(|_| message.kind == RTM_DELNEXTHOP)
                {
                    changes.main |= self.routes.update_object_routes(|id, _, _| id != gone);
                }
            }
            libc::RTM_NEWRULE => changes.policy = true,
            libc::RTM_DELRULE | libc::RTM_NEWNETCONF => changes.needs_repair = true,
            _ => {}
        }
        Ok(false)
    }

    fn route_dumped(&mut self, mut listed: ListedRoute) -> io::Result<()> {
        if listed.key.table == MAIN_TABLE
            && listed.protocol != PROTOCOL
            && self.resolve(&mut listed)?
            && let Some(group) = self.interest.group(&listed)
            && let Some(dump) = &mut self.dump
        {
            dump.routes.add(group, listed);
        }
        Ok(())
    }

    fn route_notified(
        &mut self,
        mut listed: ListedRoute,
        message: Message,
        changes: &mut RoutingChanges,
    ) -> io::Result<()> {
        let key = listed.key;
        let (added, replaces) = (
            message.kind == libc::RTM_NEWROUTE,
            message.flags & NLM_F_REPLACE != 0,
        );
        if listed.protocol == PROTOCOL || (replaces && key.table != MAIN_TABLE) {
            changes.disturbed_tables.insert(key.table);
        }
        if key.table != MAIN_TABLE || listed.protocol == PROTOCOL {
            changes.policy = true;
            return Ok(());
        }
        let exists = self.resolve(&mut listed)?;
        let group = self.interest.group(&listed);
        let known = self.routes.get(&key);
        if group.is_none() && known.is_empty() {
            return Ok(());
        }
        // Where routes share a key, or IPv6 adds or removes one next hop of several, the
        // notification does not say what is left or in which order. A dump corrects our guess.
        let is_plain = match known {
            [] => true,
            [(_, only)] if added => replaces || *only == listed,
            [(_, only)] => is_same(only, &listed),
            _ => false,
        };
        self.needs_dump |= !is_plain;
        let before = self.routes.remove(&key);
        for (position, (group, known)) in before.iter().enumerate() {
            let goes = if added {
                replaces && position == 0
            } else {
                is_same(known, &listed)
            };
            if !goes {
                self.routes.add(*group, known.clone());
            }
        }
        if let Some(group) = group.filter(|_| added && exists) {
            changes.main |= self.routes.add(group, listed) && before.is_empty();
        }
        changes.main |= self.routes.get(&key) != before;
        self.needs_dump |= self.dump.is_none() && self.routes.has_room_again();
        match &mut self.dump {
            Some(dump) if dump.notified.len() < MAX_NOTIFIED => _ = dump.notified.insert(key),
            Some(_) => self.needs_dump = true,
            None => {}
        }
        Ok(())
    }

    /// Fills in the next hops of a route that uses an object. Returns whether that still exists.
    fn resolve(&mut self, listed: &mut ListedRoute) -> io::Result<bool> {
        let Some(id) = listed.nexthop_object else {
            return Ok(true);
        };
        let objects = current(&mut self.objects, &mut self.netlink)?;
        Ok(set_hops(objects, id, &listed.key, &mut listed.route))
    }

    fn follow_objects(&mut self, changes: &mut RoutingChanges) -> io::Result<()> {
        if std::mem::take(&mut self.objects_changed)
            && self
                .routes
                .iter()
                .any(|listed| listed.nexthop_object.is_some())
        {
            let objects = current(&mut self.objects, &mut self.netlink)?;
            changes.main |= self
                .routes
                .update_object_routes(|id, key, route| set_hops(objects, id, key, route));
        }
        Ok(())
    }
}

fn request_dump(socket: &Listener, family: Family) -> io::Result<()> {
    socket.start_dump(
        libc::RTM_GETROUTE,
        &route::dump_request(family, Some(MAIN_TABLE), None),
    )
}

fn current<'a>(
    objects: &'a mut Option<NexthopObjects>,
    netlink: &mut Netlink,
) -> io::Result<&'a NexthopObjects> {
    let known = objects
        .take()
        .map_or_else(|| NexthopObjects::read(netlink), Ok)?;
    Ok(objects.insert(known))
}

fn set_hops(objects: &NexthopObjects, id: u32, key: &RouteKey, route: &mut Route) -> bool {
    let hops = objects.hops(id, key.destination.addr().is_ipv4());
    hops.map(|hops| route.hops = hops).is_some()
}

/// Whether the notification of a removal is about this route. Its metrics may have changed since.
fn is_same(known: &ListedRoute, removed: &ListedRoute) -> bool {
    match (known.nexthop_object, removed.nexthop_object) {
        (None, None) => known.route.hops == removed.route.hops,
        (known, removed) => known == removed,
    }
}
