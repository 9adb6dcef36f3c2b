//! TTL, DSCP and ECN on the way out of a tunnel (RFC 9300 §5.3, RFC 6040 §4.2).
//!
//! On the way in, all three are simply copied to the outer header.

use super::ip::{self, IPV4_TTL, Ip};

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

/// Whether RFC 6040 §4.2 lists the combination as "currently unused".
pub fn is_unexpected(inner: u8, outer: u8) -> bool {
    matches!(
        (inner & ECN, outer & ECN),
        (NOT_ECT, ECT_0 | ECT_1 | CE) | (ECT_1, ECT_0) | (CE, ECT_1)
    )
}

/// Rewrites `packet` and `ip`, its view. The header's checksum must have been verified.
#[inline]
pub fn rewrite(packet: &mut [u8], ip: &mut Ip, ttl: u8, traffic_class: u8) {
    if (ip.ttl, ip.traffic_class) == (ttl, traffic_class) {
        return;
    }
    (ip.ttl, ip.traffic_class) = (ttl, traffic_class);
    if ip.source.is_ipv4() {
        ip::replace_word(packet, 0, u16::from_be_bytes([packet[0], traffic_class]));
        ip::replace_word(packet, IPV4_TTL, u16::from_be_bytes([ttl, ip.protocol.0]));
    } else {
        packet[0] = 0x60 | traffic_class >> 4;
        packet[1] = traffic_class << 4 | packet[1] & 0x0f;
        packet[7] = ttl;
    }
}
