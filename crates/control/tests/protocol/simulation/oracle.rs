//! The invariants, judged from what the routers give out and nothing inside them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use waypost_map_cache::{Mapping, Origin};
use waypost_time::Moment;

use super::chaos::DESTINATIONS;
use crate::world::*;

/// A Map-Server's mappings at one time.
type Table = BTreeMap<EidPrefix, Vec<IpAddr>>;
/// A subscription, as its Map-Server and its scope.
type Subscription = (IpAddr, EidPrefix);

#[derive(Default)]
pub struct Oracle {
    /// Every table that each Map-Server has had, oldest first.
    histories: BTreeMap<IpAddr, Vec<Table>>,
    itrs: BTreeMap<usize, Itr>,
    pub last_change: Moment,
}

#[derive(Default)]
struct Itr {
    /// For each entry of each subscription, the oldest table that all its values so far allow.
    ages: BTreeMap<Subscription, BTreeMap<EidPrefix, usize>>,
    /// What the operator has unsubscribed from, and so may age by its TTL.
    unsubscribed: Vec<EidPrefix>,
}

fn best_match(table: &Table, prefix: EidPrefix) -> Route {
    let longest = table.iter().rfind(|(wider, _)| wider.covers(prefix));
    longest.map_or(NATIVE, |(_, locators)| Route::To(locators.clone()))
}

fn subscriptions(network: &Network, id: usize) -> Vec<Subscription> {
    let live =
        |row: &SubscriptionRow| ["active", "stale", "transferring"].contains(&row.state.as_str());
    let rows = network.subscriptions(id).into_iter().filter(live);
    rows.map(|row| {
        (
            row.map_server.unwrap(),
            EidPrefix::new(InstanceId(0), row.prefix),
        )
    })
    .collect()
}

fn subscription_around(subscriptions: &[Subscription], prefix: EidPrefix) -> Option<Subscription> {
    subscriptions
        .iter()
        .rfind(|(_, scope)| scope.covers(prefix))
        .copied()
}

impl Oracle {
    pub fn restarted(&mut self, network: &Network, id: usize) {
        self.itrs.remove(&id);
        if let Some(history) = self.histories.get_mut(&network.address(id)) {
            history.push(Table::new());
        }
    }

    pub fn commanded(&mut self, id: usize, command: Command) {
        if let Command::Unsubscribe(prefix) = command {
            self.itrs.entry(id).or_default().unsubscribed.push(prefix);
        }
    }

    /// No cache takes a forged mapping, or goes back to an older one of the same subscription.
    pub fn check(&mut self, network: &mut Network, id: usize) -> Result<(), String> {
        let (address, node) = (network.address(id), &mut network.nodes[id]);
        let (events, deltas) = (
            std::mem::take(&mut node.events),
            std::mem::take(&mut node.deltas),
        );
        if node.settings.map_server.is_some() {
            let history = self
                .histories
                .entry(address)
                .or_insert_with(|| vec![Table::new()]);
            let mut table = None;
            for event in events {
                let Event::MappingChanged {
                    prefix, locators, ..
                } = event
                else {
                    continue;
                };
                let table = table.get_or_insert_with(|| history[history.len() - 1].clone());
                if locators.is_empty() {
                    table.remove(&prefix)
                } else {
                    table.insert(prefix, locators)
                };
                self.last_change = network.now;
            }
            history.extend(table);
        }
        if node.settings.itr.is_none() || node.router.is_none() {
            return Ok(());
        }
        let subscriptions = subscriptions(network, id);
        self.itrs
            .entry(id)
            .or_default()
            .ages
            .retain(|subscription, _| subscriptions.contains(subscription));
        deltas.into_iter().try_for_each(|(prefix, mapping)| {
            self.check_entry(
                id,
                subscription_around(&subscriptions, prefix),
                prefix,
                mapping.as_deref(),
            )
        })
    }

    /// Every entry that is subscribed to or in use is what the Map-Server has now, and nothing that
    /// is wanted is missing.
    pub fn agrees(&self, network: &Network, id: usize, busy: &[Eid]) -> Result<(), String> {
        let (snapshot, subscriptions) = (network.router(id).snapshot(), subscriptions(network, id));
        let unsubscribed = self.itrs.get(&id).map_or(&[][..], |itr| &itr.unsubscribed);
        let standing = &network.nodes[id].settings.itr.as_ref().unwrap().subscribe;
        for host in DESTINATIONS.map(prefix) {
            let mapping = snapshot
                .mappings
                .lookup(host.first())
                .map(|mapping| &**mapping);
            let subscribed = mapping.is_some_and(|mapping| mapping.origin == Origin::Subscription);
            let given_up = unsubscribed.iter().any(|prefix| prefix.covers(host));
            let wanted =
                busy.contains(&host.first()) || standing.iter().any(|wider| wider.covers(host));
            let route = Route::of(mapping);
            if (given_up || !wanted) && (!subscribed || route == Route::Miss) {
                continue;
            }
            let server = subscription_around(&subscriptions, host)
                .map(|(server, _)| server)
                .filter(|_| subscribed);
            let histories = self
                .histories
                .iter()
                .filter(|(address, _)| server.is_none_or(|s| s == **address));
            let truths: Vec<Route> = histories
                .map(|(_, history)| best_match(&history[history.len() - 1], host))
                .collect();
            // A withdrawal leaves no entry, until a packet asks.
            let withdrawn =
                route == Route::Miss && truths.contains(&NATIVE) && !busy.contains(&host.first());
            if !truths.contains(&route) && !withdrawn {
                return Err(format!(
                    "{id} still has {route:?} for {host}, not {truths:?}"
                ));
            }
        }
        Ok(())
    }

    fn check_entry(
        &mut self,
        id: usize,
        subscription: Option<Subscription>,
        prefix: EidPrefix,
        mapping: Option<&Mapping>,
    ) -> Result<(), String> {
        let route = Route::of(mapping);
        let mut tables = self.histories.values().flatten();
        if matches!(route, Route::To(_)) && !tables.any(|table| best_match(table, prefix) == route)
        {
            return Err(format!(
                "{id} took {route:?} for {prefix}, which no Map-Server ever had"
            ));
        }
        let published = mapping.is_none_or(|mapping| mapping.origin == Origin::Subscription);
        let Some(subscription @ (server, scope)) = subscription.filter(|_| published) else {
            return Ok(());
        };
        let ages = self
            .itrs
            .entry(id)
            .or_default()
            .ages
            .entry(subscription)
            .or_default();
        let age = ages.get(&prefix).copied().unwrap_or(0);
        let newer = self.histories[&server][age..]
            .iter()
            .position(|table| match route {
                Route::Miss if prefix != scope => !table.contains_key(&prefix),
                Route::Miss => best_match(table, prefix) == NATIVE,
                _ => best_match(table, prefix) == route,
            });
        match (newer, &route) {
            // An entry can also give way to a Send-Map-Request record.
            (Some(_), Route::Miss) if mapping.is_some() => {}
            (None, Route::Miss) => {}
            (Some(steps), _) => drop(ages.insert(prefix, age + steps)),
            (None, _) => {
                return Err(format!(
                    "{id} went back to {route:?} for {prefix} in {scope}"
                ));
            }
        }
        Ok(())
    }
}
