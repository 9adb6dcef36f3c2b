//! A router that was copied with its state directory.

use std::fs;

use crate::support::*;

#[test]
fn a_shared_xtr_id_is_named_at_both_ends_with_a_fix_that_works() -> Result {
    let bed = testbed!();
    let often = "[map-server]\nregister-interval = '1s'";
    let mut net = TwoSites::start(&bed, Options::default().routers(often))?;
    let (original, copy) = (&mut net.a, &mut net.b);
    original.daemon.stop()?;
    copy.daemon.stop()?;
    for file in fs::read_dir(original.router.state_dir())? {
        let file = file?;
        fs::copy(file.path(), copy.router.state_dir().join(file.file_name()))?;
    }
    for site in [&mut *original, &mut *copy] {
        site.daemon.restart()?;
        site.daemon.wait_registered()?;
    }
    let status = copy.daemon.show("status")?;
    let xtr_id = status["xtr_id"].as_str().expect("an xTR-ID");

    let (server, doctor) = (&net.map_server, |node: &Node| {
        node.output(beside(node, &["doctor"]))
    });
    server.daemon.wait_for_log("two routers share an xTR-ID")?;
    let named =
        format!("from 192.0.2.1 refused as replay: it shares xTR-ID {xtr_id} with 192.0.2.2");
    assert!(server.daemon.cli(&["show", "sites"])?.contains(&named));
    assert_says(&doctor(&server.node)?, false, &[&named, "set `xtr-id`"]);
    original.daemon.wait_for_log("the key was right")?;
    let report = doctor(&original.router)?;
    assert_says(&report, false, &[xtr_id, "set `xtr-id`"]);
    assert!(!printed(&report).contains("compare the key"));

    let new_id = format!("xtr-id = '{}'", "5a".repeat(16));
    copy.router.write_config(&merged(&copy.config, &new_id)?)?;
    for site in [&mut *original, &mut *copy] {
        site.daemon.restart()?;
        site.daemon.wait_registered()?;
    }
    assert!(!server.daemon.cli(&["show", "sites"])?.contains("xTR-ID"));
    original.ping(copy)
}
