//! The routes and rules that the settings call for, given the host as it is. Changes nothing.

mod kernel_path;
mod planner;
mod reverse_path;
mod shared;
mod site;
mod tenants;
mod uplinks;

use self::planner::RuleSlot;
pub use self::planner::{Layout, Planner, Routes};
use crate::main_table::MainRoutes;

pub fn compute(planner: Planner, main: &MainRoutes) -> Layout {
    let mut layout = Layout {
        attached: planner.attached(main),
        ..Layout::default()
    };
    let uplinks = planner.interfaces.uplinks(&planner.settings.rlocs);
    if let Some(instance) = planner.settings.shared_instance() {
        shared::shared_instance(planner, instance, &uplinks, &mut layout);
        site::refuse_unused(planner, instance, &uplinks, main, &mut layout);
    }
    tenants::add_tenants(planner, main, &mut layout);
    uplinks::route_by_source(planner, &uplinks, main, &mut layout);
    shared::bypass(planner, &uplinks, &mut layout);
    if let Some(instance) = planner.settings.shared_instance() {
        reverse_path::repeat_throw_routes(planner, instance, &mut layout);
    }
    kernel_path::add_rules(planner, &mut layout);
    // The rule for `eid-space` is added last, when the exceptions to it are in place.
    layout.rules.sort_unstable();
    layout.rules.dedup();
    let diverts = planner.priority(RuleSlot::EidSpace);
    layout
        .rules
        .sort_by_key(|rule| (rule.priority == diverts, rule.priority));
    layout
}
