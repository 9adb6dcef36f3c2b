//! What a relay does with packets to and from routers behind a NAT
//! (draft-ermagan-lisp-nat-traversal-19 §5.3.1).

use std::net::IpAddr;

use waypost_map_cache::{Binding, Snapshot};
use waypost_wire::Eid;

/// The binding that a packet for `destination` takes, unless the map-cache knows better.
#[inline]
pub fn binding_for(snapshot: &Snapshot, destination: Eid) -> Option<&Binding> {
    let (bound, binding) = snapshot.nat.bindings.as_ref()?.longest_match(destination)?;
    let Some((cached, mapping)) = snapshot.mappings.longest_match(destination) else {
        return Some(binding);
    };
    mapping.used.mark();
    // A router that leaves its NAT does not tell the relay, so the newer of the two counts. A
    // more-specific mapping is that of a host which has left the site.
    let overrides = mapping.updated > binding.confirmed || cached.length() > bound.length();
    (!(overrides && binding.is_left_out_of(mapping))).then_some(binding)
}

/// Whether a packet is for a router that has a binding here, or from one.
pub fn is_of_client(snapshot: &Snapshot, source: Eid, destination: Eid, from: IpAddr) -> bool {
    snapshot.nat.bindings.as_ref().is_some_and(|bindings| {
        let sender = bindings.lookup(source);
        bindings.lookup(destination).is_some() || sender.is_some_and(|it| it.path.address() == from)
    })
}
