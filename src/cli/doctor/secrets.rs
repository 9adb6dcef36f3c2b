//! Whether the keys are secret.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use waypost_config::Config;
use waypost_control::Settings;
use waypost_toml_file::Source;
use waypost_wire::Key;

use super::findings::Findings;
use crate::cli::init::EXAMPLE_SECRETS;

pub fn check(path: &Path, config: &Config, findings: &mut Findings) {
    let is_example = |key: &Key| {
        EXAMPLE_SECRETS
            .map(str::as_bytes)
            .contains(&key.expose_secret())
    };
    if keys(&config.control).any(is_example) {
        findings.warning(
            "a key has the secret that is printed in the manual",
            "put in a random one, such as from `openssl rand -hex 32`, here and at the other end",
        );
    }
    let is_public = fs::metadata(path).is_ok_and(|file| file.mode() & libc::S_IROTH != 0);
    if is_public && Source::read(path).is_ok_and(|source| source.has_key("secret")) {
        let name = path.display();
        findings.warning(
            format_args!("{name} holds secrets, and every user may read it"),
            format_args!("run: chmod o-r {name}"),
        );
    }
}

fn keys(settings: &Settings) -> impl Iterator<Item = &Key> {
    let resolvers = settings.itr.iter().flat_map(|itr| &itr.resolvers);
    let registrars = settings.etr.iter().flat_map(|etr| &etr.map_servers);
    let sites = settings.map_server.iter().flat_map(|server| &server.sites);
    let subscribers = settings
        .map_server
        .iter()
        .flat_map(|server| &server.subscribers);
    (resolvers.flat_map(|resolver| &resolver.pubsub_keys))
        .chain(registrars.flat_map(|registrar| &registrar.keys))
        .chain(sites.flat_map(|site| &site.keys))
        .chain(subscribers.flat_map(|subscriber| &subscriber.pubsub_keys))
}
