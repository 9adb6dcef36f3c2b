//! Packets that Cisco routers made, sent to our daemons inside a testbed.

use std::io::ErrorKind;
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use waypost_wire::{Algorithm, CONTROL_PORT, DATA_PORT, Key, MacLength, Message};

use crate::support::packets::addresses;
use crate::support::visitor::Visitor;
use crate::support::*;

/// The UDP payloads of the frames that `filter` picks. The captures are not in the repository.
fn payloads(capture: &str, filter: &str) -> Result<Vec<Vec<u8>>> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/captures/cisco");
    let path = path.join(capture);
    if !path.exists() {
        skip(&format!("there is no {}", path.display()));
    }
    require("tshark");
    let mut tshark = Command::new("tshark");
    tshark.args(["-T", "fields", "-e", "udp.payload", "-Y", filter, "-r"]);
    let lines = String::from_utf8(tshark.arg(path).output()?.stdout)?;
    let byte = |line: &str, at: usize| u8::from_str_radix(&line[at..at + 2], 16).unwrap();
    let bytes = |line: &str| {
        (0..line.len())
            .step_by(2)
            .map(|at| byte(line, at))
            .collect()
    };
    Ok(lines.lines().map(bytes).collect())
}

#[test]
fn an_xtr_that_tries_tcp_is_refused_and_carries_on_over_udp() -> Result {
    let registers = payloads("registration.pcap", "udp && lisp.type == 3")?;
    assert_eq!(registers.len(), 8);
    let bed = testbed!();
    let core = bed.switch("core")?;
    let site = "[[site]]
        name = 'cisco'
        prefixes = ['10.0.0.0/24', 'fc00::/64', '[100]192.168.0.0/16', '[100]fc00:192::/32']
        key = { secret = 'cisco key', algorithm = 'hmac-sha1' }
        replay-check = false";
    let server = MapServer::start(&bed, &core, Options::default().map_server(site))?;
    let xtr = Visitor::join(&bed, &core, 2)?;
    let key = Key::new(0, Algorithm::HmacSha1, b"cisco key");

    for bytes in registers {
        let tcp = xtr
            .node
            .run(|| TcpStream::connect((server.address, CONTROL_PORT)));
        assert_eq!(tcp.unwrap_err().kind(), ErrorKind::ConnectionRefused);

        // The capture's key is not known, so each message is signed again.
        let Ok(Message::Register(register, _)) = Message::decode(&bytes) else {
            panic!("not a Map-Register")
        };
        let signed = register.encode(&key, MacLength::Full);
        assert_eq!((&signed[..16], &signed[36..]), (&bytes[..16], &bytes[36..]));
        xtr.send(server.address, &signed)?;
        let Message::Notify(notify, _) = xtr.receive()? else {
            panic!("not a Map-Notify")
        };
        assert_eq!(
            (notify.nonce, notify.identity),
            (register.nonce, register.identity)
        );
        // Two messages begin with a prefix in the wrong instance, which Cisco's own server refused.
        let last = |records: &[waypost_wire::Record]| records.last()?.prefix.eid_prefix();
        assert_eq!(last(&notify.records), last(&register.records));
    }
    Ok(())
}

#[test]
fn a_data_packet_is_delivered() -> Result {
    let packet = payloads("ping.pcapng", "frame.number == 1")?.remove(0);
    let bed = testbed!();
    let options = Options::default().b("[[database]]\nprefix = '192.168.101.0/24'");
    let TwoSites { b, core, .. } = &TwoSites::start(&bed, options)?;
    b.router.links().add_route("192.168.101.0/24", b.eid)?;
    let capture = Capture::start(&b.host, "eth0")?;
    let xtr = Visitor::join(&bed, core, 24)?;
    xtr.socket.send_to(&packet, (b.rloc, DATA_PORT))?;
    let inner = addresses(&packet[8..]);
    wait_until("the inner packet at the host", || {
        let packets = capture.packets();
        Ok(packets
            .iter()
            .any(|packet| addresses(&packet.bytes) == inner))
    })
}
