//! Warnings about settings that admit more than the operator may think.

use waypost_config::Config;

pub fn warn(config: &Config) {
    if config.datapath.relays_for_anyone() && !config.control.nat.is_relay() {
        tracing::warn!("this RTR re-encapsulates for anyone; list its clients under [proxy]");
    }
    let control = &config.control;
    let resolvers = control.itr.iter().flat_map(|itr| &itr.resolvers);
    for resolver in resolvers.filter(|resolver| resolver.accept_unauthenticated) {
        tracing::warn!(
            map_resolver = %resolver.address,
            "`accept-unauthenticated` is on: whoever sees a request can redirect its traffic"
        );
    }
    let subscribers = control
        .map_server
        .iter()
        .flat_map(|server| &server.subscribers);
    for subscriber in subscribers.filter(|subscriber| subscriber.lenient) {
        tracing::warn!(
            rlocs = ?subscriber.rlocs,
            "`lenient` is on: whoever sees a publication can acknowledge it, so that it is not sent again"
        );
    }
}
