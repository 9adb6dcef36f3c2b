//! TTL, DSCP and ECN on the way out of a tunnel (RFC 9300 §5.3, RFC 6040 §4.2).
//!
//! On the way in, all three are simply copied to the outer header.

use super::ip::{self, Ip};

const ECN: u8 = 0b11;
const NOT_ECT: u8 = 0b00;
const ECT_1: u8 = 0b01;
const ECT_0: u8 = 0b10;
const CE: u8 = 0b11;

/// The traffic class of a decapsulated packet, or `None` if a drop has to signal congestion.
pub fn traffic_class(inner: u8, outer: u8) -> Option<u8> {
    let ecn = match (inner & ECN, outer & ECN) {
        (NOT_ECT, CE) => return None,
        (_, CE) => CE,
        (ECT_0, ECT_1) => ECT_1,
        (inner, _) => inner,
    };
    Some(outer & !ECN | ecn)
}

/// Rewrites `packet` and `ip`, its view. The header's checksum must have been verified.
pub fn rewrite(packet: &mut [u8], ip: &mut Ip, ttl: u8, traffic_class: u8) {
    if (ip.ttl, ip.traffic_class) == (ttl, traffic_class) {
        return;
    }
    (ip.ttl, ip.traffic_class) = (ttl, traffic_class);
    if ip.source.is_ipv4() {
        (packet[1], packet[8]) = (traffic_class, ttl);
        ip::seal(packet);
    } else {
        packet[0] = 0x60 | traffic_class >> 4;
        packet[1] = traffic_class << 4 | packet[1] & 0x0f;
        packet[7] = ttl;
    }
}
