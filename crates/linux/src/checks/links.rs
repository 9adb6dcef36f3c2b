//! Whether the interfaces that the settings name can be used.

use std::collections::BTreeSet;

use super::problem::Problem;
use crate::interfaces::Interfaces;
use crate::settings::{HostSettings, RlocSource};

pub fn check(settings: &HostSettings, interfaces: &Interfaces, found: &mut Vec<Problem>) {
    for rloc in &settings.rlocs {
        let link = interfaces.of_rloc(&rloc.source);
        if link.is_some_and(|link| link.vrf.is_some())
            || !interfaces.uplinks(std::slice::from_ref(rloc)).is_empty()
        {
            continue;
        }
        let what = match (&rloc.source, link) {
            (RlocSource::Address(address), _) => {
                format!("no interface that is up has the RLOC {address}")
            }
            (RlocSource::Interface(name), None) => {
                format!("the RLOC interface {name} does not exist")
            }
            (RlocSource::Interface(name), Some(link)) if !link.up => {
                format!("the RLOC interface {name} is down")
            }
            (RlocSource::Interface(name), _) => {
                format!("the RLOC interface {name} has no global address")
            }
        };
        let fix = "it will be used as soon as that changes; otherwise correct [[rloc]]".into();
        found.push(Problem { what, fix });
    }
    vrfs(settings, interfaces, found);
}

/// The kernel routes a VRF's packets by a rule that comes before ours, and keeps its sockets apart.
fn vrfs(settings: &HostSettings, interfaces: &Interfaces, found: &mut Vec<Problem>) {
    let uplinks = settings
        .rlocs
        .iter()
        .filter_map(|rloc| interfaces.of_rloc(&rloc.source));
    let named: BTreeSet<_> = (uplinks.map(|link| &link.name))
        .chain(
            settings
                .database
                .iter()
                .filter_map(|(_, link)| link.as_ref()),
        )
        .chain(settings.dynamic.iter().map(|(_, link)| link))
        .chain(settings.tenants().flat_map(|tenant| &tenant.interfaces))
        .collect();
    for link in interfaces.iter().filter(|link| named.contains(&link.name)) {
        if let Some(vrf) = link.vrf.and_then(|index| interfaces.by_index(index)) {
            found.push(Problem {
                what: format!("{} is in the VRF {}, where Waypost cannot use it", link.name, vrf.name),
                fix: "name an interface outside any VRF; an [[instance]] keeps a tenant apart without one".into(),
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::message::{messages, put, with_header};
    use crate::settings::Rloc;

    fn link(index: u32, name: &str, more: &[u8]) -> Vec<u8> {
        let flags = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        let mut body = [[0; 4], index.to_ne_bytes(), flags.to_ne_bytes(), [0; 4]].concat();
        put(&mut body, libc::IFLA_IFNAME, name.as_bytes());
        with_header(libc::RTM_NEWLINK, 0, 0, &[&body, more].concat())
    }

    /// The messages are made here, because many kernels are built without VRFs.
    #[test]
    fn an_uplink_in_a_vrf_is_refused_by_name_and_one_in_a_bond_is_not() {
        let source = RlocSource::Interface("wan".into());
        let settings = HostSettings {
            rlocs: vec![Rloc {
                source,
                priority: 1,
                weight: 1,
            }],
            ..HostSettings::default()
        };
        for (kind, refused) in [("vrf\0", true), ("bond\0", false)] {
            let (mut enslaved, mut info) = (Vec::new(), Vec::new());
            put(&mut info, libc::IFLA_INFO_SLAVE_KIND, kind.as_bytes());
            put(&mut enslaved, libc::IFLA_MASTER, &2u32.to_ne_bytes());
            put(&mut enslaved, libc::IFLA_LINKINFO, &info);
            let mut address = [[libc::AF_INET as u8, 24, 0, 0], 3u32.to_ne_bytes()].concat();
            put(&mut address, libc::IFA_LOCAL, &[192, 0, 2, 1]);
            let dump = [
                link(2, "red", &[]),
                link(3, "wan", &enslaved),
                with_header(libc::RTM_NEWADDR, 0, 0, &address),
            ]
            .concat();
            let (mut interfaces, mut found) = (Interfaces::default(), Vec::new());
            messages(&dump).for_each(|message| _ = interfaces.apply(message));

            check(&settings, &interfaces, &mut found);
            assert_eq!(interfaces.uplinks(&settings.rlocs).is_empty(), refused);
            assert_eq!(found.len(), usize::from(refused), "{found:?}");
            assert!(
                found
                    .iter()
                    .all(|problem| problem.what.starts_with("wan is in the VRF red"))
            );
        }
    }
}
