//! Whether the keys are secret.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::unistd::User;
use waypost_config::Config;
use waypost_control::Settings;
use waypost_linux::shell_word;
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
    if shares_a_lisp_sec_secret(&config.control) {
        findings.warning(
            "a `lisp-sec-key` has a site's secret, so that site's ETR could sign for the Map-Server",
            "give the `lisp-sec-key` a secret of its own, here and at the other end",
        );
    }
    let public = fs::metadata(path)
        .ok()
        .filter(|file| file.mode() & libc::S_IROTH != 0);
    if let Some(file) = public
        && Source::read(path).is_ok_and(|source| source.has_key("secret"))
    {
        let word = shell_word(&Path::new(".").join(path).to_string_lossy());
        // The packaged daemon runs as this user, and may be reading the file as one of "the others".
        let daemon = User::from_name("waypost")
            .ok()
            .flatten()
            .filter(|user| user.uid.as_raw() != file.uid());
        let keep_access =
            daemon.map(|user| format!("chmod g=r {word} && chgrp {} {word} && ", user.gid));
        findings.warning(
            format_args!(
                "{} holds secrets, and every user may read it",
                path.display()
            ),
            format_args!("run: {}chmod o= {word}", keep_access.unwrap_or_default()),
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

/// RFC 9303 §6.5 wants the ITR's secret independent of the ETR's.
fn shares_a_lisp_sec_secret(settings: &Settings) -> bool {
    let resolvers = settings.itr.iter().flat_map(|itr| &itr.resolvers);
    let registrars = settings.etr.iter().flat_map(|etr| &etr.map_servers);
    let server = settings.map_server.iter();
    let subscribers = server.clone().flat_map(|server| &server.subscribers);
    let site_secrets: HashSet<&[u8]> = (registrars.flat_map(|registrar| &registrar.keys))
        .chain(
            server
                .flat_map(|server| &server.sites)
                .flat_map(|site| &site.keys),
        )
        .map(Key::expose_secret)
        .collect();
    (resolvers.flat_map(|resolver| &resolver.lisp_sec_keys))
        .chain(subscribers.flat_map(|subscriber| &subscriber.lisp_sec_keys))
        .any(|key| site_secrets.contains(key.expose_secret()))
}

#[cfg(test)]
mod tests {
    use waypost_control::{EtrSettings, ItrSettings, Registrar, Resolver};
    use waypost_wire::Algorithm;

    use super::*;

    #[test]
    fn a_lisp_sec_key_with_a_sites_secret_is_found() {
        let keys = |secret: &str| vec![Key::new(0, Algorithm::HmacSha256, secret.as_bytes())];
        let address = [192, 0, 2, 100].into();
        let settings = |secret| Settings {
            etr: Some(EtrSettings {
                map_servers: vec![Registrar::new(address, keys("site"))],
                ..EtrSettings::default()
            }),
            itr: Some(ItrSettings {
                resolvers: vec![Resolver {
                    lisp_sec_keys: keys(secret),
                    ..Resolver::new(address)
                }],
                ..ItrSettings::default()
            }),
            ..Settings::default()
        };
        assert!(shares_a_lisp_sec_secret(&settings("site")));
        assert!(!shares_a_lisp_sec_secret(&settings("its own")));
    }
}
