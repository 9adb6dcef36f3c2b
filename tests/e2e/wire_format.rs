//! tshark reads what running daemons send.

use std::collections::BTreeSet;
use std::process::Command;

use crate::support::*;

#[test]
fn tshark_decodes_a_registration_a_subscription_a_move_and_data() -> Result {
    require("tshark");
    for (eids, rlocs) in [(Family::V4, Family::V6), (Family::V6, Family::V4)] {
        let bed = testbed!();
        let core = bed.switch("core")?;
        let options = Options::over(eids, rlocs);
        let server = MapServer::start(&bed, &core, options)?;
        let control = Capture::start(&server.node, "wan")?;
        let a = Site::start(&bed, &core, 1, options, "")?;
        let b = Site::start(
            &bed,
            &core,
            2,
            Options {
                without_pubsub: true,
                ..options
            },
            "",
        )?;
        let data = Capture::start(&a.router, "wan")?;
        a.ping(&b)?;
        let added = move_rloc(&b.router, rlocs, 2)?;
        wait_for_locator(&a.daemon, added)?;

        let path = server.node.directory().join("lisp.pcap");
        write_pcap(&path, &[control.packets(), data.packets()].concat())?;
        let field = |filter: &str, field: &str| -> Result<BTreeSet<String>> {
            let mut tshark = Command::new("tshark");
            tshark
                .args(["-n", "-Y", filter, "-T", "fields", "-e", field, "-r"])
                .arg(&path);
            let output = tshark.output()?;
            assert!(output.status.success(), "{output:?}");
            Ok(String::from_utf8_lossy(&output.stdout)
                .split([',', '\n'])
                .filter(|value| !value.is_empty())
                .map(String::from)
                .collect())
        };
        let types = field("lisp", "lisp.type")?;
        assert_eq!(Vec::from_iter(types), ["1", "2", "3", "4", "5", "8"]);
        // tshark 4.0 knows neither the Map-Notify-Ack nor the ITR-RLOC with AFI 0 that unsubscribes.
        let faulty = "(lisp || lisp-data) && !(lisp.type == 5) && !(lisp.mreq.itr_rloc.afi == 0) && (_ws.malformed || _ws.expert.severity >= warning)";
        assert_eq!(field(faulty, "_ws.expert.message")?, BTreeSet::new());
        assert!(field("lisp.type == 4", "lisp.loc.locator")?.contains(&added.to_string()));
        let inner = if eids == Family::V4 {
            "ip.dst"
        } else {
            "ipv6.dst"
        };
        assert_eq!(
            field("lisp-data", inner)?,
            [a.eid, b.eid].map(|eid| eid.to_string()).into()
        );
    }
    Ok(())
}
