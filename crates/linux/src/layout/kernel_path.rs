//! The rules that lead into and out of the VXLAN-GPE device. Its routes are not the layout's.

use ipnet::IpNet;

use super::planner::{Layout, Planner, RuleSlot};
use crate::kernel_path::{DEVICE, table};
use crate::netlink::Family;
use crate::rule::{Rule, Selector, Verdict};
use crate::settings::Instance;

/// The kernel tries rules one by one. Packets from further prefixes of a family go by the TUN path.
const MAX_SOURCES: usize = 64;

/// Call it when the other rules are in the layout.
pub fn add_rules(planner: Planner, layout: &mut Layout) {
    let Some(settings) = &planner.settings.kernel_path else {
        return;
    };
    for instance in &planner.settings.instances {
        route_as_from_tun(instance, layout);
        if settings.sends {
            let sources = match settings.any_source {
                true => Family::BOTH
                    .map(|family| IpNet::new_assert(family.unspecified(), 0))
                    .into(),
                false => site_sources(planner, instance),
            };
            try_kernel_routes(planner, instance, &sources, layout);
        }
    }
}

/// What the device decapsulates for an instance meets the same rules as what comes out of the
/// instance's TUN device.
fn route_as_from_tun(instance: &Instance, layout: &mut Layout) {
    // To the kernel, tunnel ID 0 means any. Instance 0 is never a tenant, so its rules come after
    // those that end the search for every other instance.
    let tunnel_id = Some(instance.id.0).filter(|&id| id != 0);
    let from_tun = Selector::ArrivedOn(instance.device.clone());
    let rules = layout.rules.iter().filter(|rule| rule.selector == from_tun);
    let copies: Vec<_> = rules
        .map(|rule| Rule {
            selector: Selector::ArrivedOn(DEVICE.into()),
            tunnel_id,
            ..rule.clone()
        })
        .collect();
    layout.rules.extend(copies);
}

fn try_kernel_routes(
    planner: Planner,
    instance: &Instance,
    sources: &[IpNet],
    layout: &mut Layout,
) {
    let (slot, selectors) = match &instance.tenant {
        Some(tenant) => (
            RuleSlot::TenantKernelPath,
            tenant
                .interfaces
                .iter()
                .cloned()
                .map(Selector::ArrivedOn)
                .collect(),
        ),
        None => (RuleSlot::KernelPath, vec![Selector::All]),
    };
    for &source in sources {
        let family = Family::of(source.addr());
        // Without other rules the family has no `eid-space`, and no rule that prevents a loop.
        if layout.rules.iter().any(|rule| rule.family == family) {
            layout.rules.extend(selectors.iter().map(|selector| Rule {
                family,
                priority: planner.priority(slot),
                selector: selector.clone(),
                from: Some(source).filter(|source| source.prefix_len() > 0),
                tunnel_id: None,
                verdict: Verdict::Lookup(table(instance.id)),
            }));
        }
    }
}

/// An xTR encapsulates only for its own site (RFC 6832 §5).
fn site_sources(planner: Planner, instance: &Instance) -> Vec<IpNet> {
    let database = planner.settings.database.iter().map(|(prefix, _)| prefix);
    let own = database
        .filter(|prefix| prefix.instance() == instance.id)
        .map(|prefix| prefix.net());
    let mut sources = IpNet::aggregate(&own.chain(planner.ranges(instance)).collect());
    sources.sort_by_key(IpNet::prefix_len);
    let widest = |family| {
        let all = sources.iter().copied();
        all.filter(move |net| Family::of(net.addr()) == family)
            .take(MAX_SOURCES)
    };
    Family::BOTH.into_iter().flat_map(widest).collect()
}
