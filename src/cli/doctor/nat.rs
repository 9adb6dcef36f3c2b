//! Whether this router is behind a NAT, and can be reached there.

use waypost_control::NatRow;
use waypost_wire::CONTROL_PORT;

use super::findings::Findings;

/// `rows` are the running daemon's.
pub fn check(rows: &[NatRow], is_etr: bool, findings: &mut Findings) {
    let any_relay = rows.iter().any(|row| row.relay.is_some());
    for row in rows {
        let rloc = row.rloc;
        let Some(public) = row.public_address else {
            findings.warning(
                format_args!("it is not known whether {rloc} is behind a NAT: no server answers its Info-Requests"),
                "check that a Map-Server in its address family can be reached, has this site's key, \
                 and supports NAT traversal",
            );
            continue;
        };
        let found = format!("{rloc} is behind a NAT, at public address {public}");
        match row.relay {
            _ if row.state == "public" => {
                findings.ok(format_args!("{rloc} is behind no NAT, and uses no relay"))
            }
            Some(relay) if row.bound => findings.ok(format_args!(
                "{found}, and is reached through relay {relay}"
            )),
            Some(relay) => findings.problem(
                format_args!("{found}, and relay {relay} has no binding for it"),
                "check that the relay is up, and that its [[relay-for]] has the key of the \
                 Map-Server's [[nat-relay]]; `waypost show counters` there says what it rejects",
            ),
            None if any_relay || !is_etr => findings.ok(found),
            None if row.offered_relays.is_empty() => findings.problem(
                format_args!("{found}, and no Map-Server offers a relay"),
                "add a [[nat-relay]] at the Map-Server; `waypost init relay` prints such a file",
            ),
            None => findings.problem(
                format_args!("{found}, and no relay answers"),
                format_args!(
                    "check that one is up, and that firewalls pass UDP to its port {CONTROL_PORT}"
                ),
            ),
        }
    }
}
