//! Where `lig` finds its key. None is taken on the command line, which other users can read.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueHint};
use waypost_config::{Config, read_secret_file};
use waypost_control::Resolver;
use waypost_wire::{Algorithm, Key};
use zeroize::Zeroizing;

use crate::cli::common::Result;
use crate::cli::options::ConfigAndSocket;

const VARIABLE: &str = "WAYPOST_PUBSUB_KEY";

#[derive(Args)]
pub struct Credentials {
    /// A file that holds the PubSubKey [default: $WAYPOST_PUBSUB_KEY, or the configuration's key]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, requires = "subscribe")]
    key_file: Option<PathBuf>,
    /// The Key ID of a key from --key-file or the environment
    #[arg(long, value_name = "ID", default_value_t = 0)]
    key_id: u8,
    /// Its algorithm
    #[arg(long, value_name = "NAME", default_value = "hmac-sha256", ignore_case = true, value_parser = algorithm())]
    algorithm: Algorithm,
}

impl Credentials {
    /// The Map-Resolver at `address`, with the keys to ask it from `source`, if there are any.
    pub fn resolver(
        &self,
        address: IpAddr,
        source: IpAddr,
        setup: &ConfigAndSocket,
        config: Option<&Config>,
    ) -> Result<Resolver> {
        let secret = match &self.key_file {
            Some(path) => Some(read_secret_file(path)?),
            None if setup.names_config() => None,
            None => std::env::var(VARIABLE).ok().map(Zeroizing::new),
        };
        if let Some(secret) = secret.filter(|secret| !secret.is_empty()) {
            let pubsub_keys = vec![Key::new(self.key_id, self.algorithm, secret.as_bytes())];
            return Ok(Resolver {
                pubsub_keys,
                ..Resolver::new(address)
            });
        }
        let configured = config.and_then(|config| configured(config, address, source));
        Ok(configured.unwrap_or_else(|| Resolver::new(address)))
    }
}

/// A router's own `[[map-resolver]]`, or the `[[subscriber]]` by which a Map-Server admits itself.
fn configured(config: &Config, address: IpAddr, source: IpAddr) -> Option<Resolver> {
    let mut resolvers = config.control.itr.iter().flat_map(|itr| &itr.resolvers);
    if let Some(resolver) = resolvers.find(|resolver| resolver.address == address) {
        return Some(Resolver {
            pubsub: true,
            ..resolver.clone()
        });
    }
    let subscribers = &config.control.map_server.as_ref()?.subscribers;
    let subscriber = subscribers.iter().find(|subscriber| {
        subscriber.xtr_id.is_none() && subscriber.rlocs.iter().any(|net| net.contains(&source))
    })?;
    // These keys mean nothing to another machine.
    (address == source).then(|| Resolver {
        pubsub_keys: subscriber.pubsub_keys.clone(),
        lisp_sec_keys: subscriber.lisp_sec_keys.clone(),
        ..Resolver::new(address)
    })
}

fn algorithm() -> impl TypedValueParser<Value = Algorithm> {
    PossibleValuesParser::new(Algorithm::ALL.map(Algorithm::name)).try_map(|name| {
        let mut all = Algorithm::ALL.into_iter();
        all.find(|algorithm| algorithm.name().eq_ignore_ascii_case(&name))
            .ok_or("no such algorithm")
    })
}
