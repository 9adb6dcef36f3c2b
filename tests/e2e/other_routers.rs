//! The Map-Server with routers that do things otherwise than ours.

use std::path::Path;
use std::process::Command;

use waypost_wire::{Algorithm, Key, MacLength, MapRegister, Message};

use crate::support::visitor::{Visitor, default_key};
use crate::support::*;

/// The capture is not in the repository.
fn cisco_registers() -> Result<Vec<MapRegister>> {
    let path =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/captures/cisco/registration.pcap");
    if !path.exists() {
        skip(&format!("there is no {}", path.display()));
    }
    require("tshark");
    let mut tshark = Command::new("tshark");
    tshark.args([
        "-T",
        "fields",
        "-e",
        "udp.payload",
        "-Y",
        "udp && lisp.type == 3",
        "-r",
    ]);
    let lines = String::from_utf8(tshark.arg(path).output()?.stdout)?;
    let register = |line: &str| {
        let bytes = (0..line.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&line[at..at + 2], 16).unwrap());
        match Message::decode(&bytes.collect::<Vec<u8>>()) {
            Ok(Message::Register(register, _)) => register,
            other => panic!("{other:?}"),
        }
    };
    Ok(lines.lines().map(register).collect())
}

#[test]
fn ciscos_random_nonces_are_named_by_show_sites_the_log_and_doctor() -> Result {
    let registers = cisco_registers()?;
    let bed = testbed!();
    let core = bed.switch("core")?;
    let site = "[[site]]
        name = 'cisco'
        prefixes = ['10.0.0.0/24', 'fc00::/16', '192.168.0.0/16', '[100]192.168.0.0/16', '[100]fc00::/16']
        key = { secret = 'cisco key', algorithm = 'hmac-sha1' }";
    let server = MapServer::start(&bed, &core, Options::default().map_server(site))?;
    let xtr = Visitor::join(&bed, &core, 2)?;
    // The capture's key is not known, so each message is signed again.
    let key = Key::new(0, Algorithm::HmacSha1, b"cisco key");
    for register in &registers {
        xtr.send(server.address, &register.encode(&key, MacLength::Full))?;
    }
    wait_until("every Map-Register to be handled", || {
        let accepted = counter(&server.daemon, "control/map-registers-accepted")?;
        Ok(accepted > 0 && accepted + counter(&server.daemon, "rejected/replay")? == 8)
    })?;
    let advice = ["random", "replay-check = false"];
    server.daemon.wait_for_log(advice[1])?;
    assert_says(
        &server
            .node
            .output(beside(&server.node, &["show", "sites"]))?,
        true,
        &advice,
    );
    assert_says(
        &server.node.output(beside(&server.node, &["doctor"]))?,
        false,
        &advice,
    );
    Ok(())
}

#[test]
fn an_xtr_that_asks_from_an_ephemeral_port_is_confirmed_on_4342() -> Result {
    let bed = testbed!();
    let core = bed.switch("core")?;
    let server = MapServer::start(&bed, &core, Options::default())?;
    let xtr = Visitor::join(&bed, &core, 2)?;
    let asking = xtr.node.udp(xtr.address, 0)?;
    let mut request = xtr.request(7, "10.0.1.0/24", true);
    for nonce in [7, 8] {
        request.nonce.0 = nonce;
        let Ok(Message::Ecm(mut ecm)) = Message::decode(&xtr.encapsulate(request.encode())) else {
            panic!("not an ECM")
        };
        ecm.source = asking.local_addr()?;
        asking.send_to(&ecm.encode(), (server.address, waypost_wire::CONTROL_PORT))?;
        let notify = loop {
            match xtr.receive()? {
                Message::Notify(notify, _) if notify.nonce == request.nonce => break notify,
                _ => {}
            }
        };
        if nonce == 7 {
            assert_eq!(counter(&server.daemon, "control/retransmissions")?, 0);
        }
        xtr.send(
            server.address,
            &notify.encode_ack(&default_key(PUBSUB_SECRET), MacLength::Full),
        )?;
        // The second request unsubscribes.
        request.itr_rlocs = vec![waypost_wire::Address::None];
    }
    Ok(())
}
