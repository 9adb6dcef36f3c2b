//! What a valid configuration says that was probably not meant.

use waypost_config::Config;
use waypost_linux::Problem;

pub fn likely_mistakes(config: &Config) -> Vec<Problem> {
    let (host, roles) = (&config.host, config.datapath.roles);
    let mut likely_mistakes = Vec::new();
    let diverts = (host.instances.iter())
        .any(|instance| !instance.eid_space.is_empty() || instance.export_table.is_some());
    if (roles.itr || roles.pitr) && !diverts {
        likely_mistakes.push(Problem {
            what: "there is no `eid-space`, so packets for other sites' prefixes do not enter the tunnel".into(),
            fix: "list those prefixes in `eid-space`, or route them to the TUN device yourself".into(),
        });
    }
    let shared = host
        .instances
        .iter()
        .filter(|instance| instance.tenant.is_none());
    for space in shared.flat_map(|instance| &instance.eid_space) {
        let server = host.servers.iter().find(|server| space.contains(*server));
        if let Some(server) = server.filter(|_| space.prefix_len() > 0) {
            likely_mistakes.push(Problem {
                what: format!("`eid-space` {space} covers the server {server}, which is an RLOC"),
                fix: "list only the hosts' prefixes there, not the underlay's".into(),
            });
        }
    }
    likely_mistakes
}
