//! The form and the lifetime of protected Map-Replies (RFC 9303).

use crate::world::*;

/// An ITR that sends plain requests under LISP-SEC.
fn world(mac_length: MacLength, proxy_reply: bool) -> World {
    let mut world = World::with(|server, itr| {
        server.subscribers[0].mac_length = mac_length;
        itr.resolvers[0].lisp_sec_keys = vec![key("lisp-sec")];
        itr.resolvers[0].pubsub = false;
    });
    world.reconfigure(ETR, |settings| {
        let registrar = &mut etr(settings).map_servers[0];
        (registrar.mac_length, registrar.proxy_reply) = (mac_length, proxy_reply);
    });
    world.run(2.0);
    world
}

#[test]
fn truncated_macs_are_truncated_in_lisp_sec_too() {
    for proxy_reply in [true, false] {
        for (mac_length, bytes) in [(MacLength::Full, 32), (MacLength::Truncated, 16)] {
            let mut world = world(mac_length, proxy_reply);
            assert_eq!(world.send(HOST), to(1));
            let reply = world.last_packet(Packet::reply);
            let records_end = reply.reply().unwrap().encode().len();
            let length = |at: usize| u16::from_be_bytes([reply.bytes[at], reply.bytes[at + 1]]);
            // The EID-AD has a header and one IPv4 prefix, and the PKT-AD a header (Figure 2).
            let eid_ad = length(records_end + 4);
            let pkt_ad = length(records_end + 4 + usize::from(eid_ad));
            assert_eq!((eid_ad, pkt_ad), (16 + bytes, 4 + bytes));
        }
    }
}

#[test]
fn a_protected_reply_is_taken_only_once() {
    let mut world = world(MacLength::Full, true);
    world.send(HOST);
    let captured = world.last_packet(Packet::reply);
    world.command(Command::Clear(None));
    world.inject(captured);
    assert_eq!(world.route(ITR, HOST), Route::Miss);
}
