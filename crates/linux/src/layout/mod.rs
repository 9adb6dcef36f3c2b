//! The routes and rules that the settings call for, given the host as it is. Changes nothing.

mod planner;
mod shared;
mod site;
mod tenants;
mod uplinks;

pub use self::planner::{Layout, Planner};
use crate::route::MainRoute;

pub fn compute(planner: Planner, main: &[MainRoute]) -> Layout {
    let mut layout = Layout {
        attached: planner.attached(main),
        ..Layout::default()
    };
    let uplinks = planner.interfaces.uplinks(&planner.settings.rlocs);
    for instance in &planner.settings.instances {
        match &instance.tenant {
            Some(tenant) => tenants::tenant(planner, instance, tenant, main, &mut layout),
            None => {
                shared::shared_instance(planner, instance, &uplinks, &mut layout);
                site::refuse_unused(planner, instance, &uplinks, main, &mut layout);
            }
        }
    }
    tenants::shield_tenants(planner, main, &mut layout);
    if planner.settings.rlocs.len() > 1 {
        uplinks::route_by_source(planner, &uplinks, main, &mut layout);
    }
    shared::bypass(planner, &uplinks, &mut layout);
    layout
}
