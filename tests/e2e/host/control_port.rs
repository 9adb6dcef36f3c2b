//! The control port, when a fan-out is more than its link can take.

use nix::sys::socket::{setsockopt, sockopt};
use waypost::daemon::ControlPort;
use waypost_control::Datagram;

use crate::support::*;

#[test]
fn a_burst_waits_for_a_slow_link_and_one_bad_address_costs_only_its_own_datagram() -> Result {
    const BURST: u32 = 30_000;
    let bed = testbed!();
    let (server, subscriber) = (bed.host("server")?, bed.host("subscriber")?);
    server.connect("wan", &subscriber, "wan")?;
    server.links().add_address("wan", "192.0.2.100/24")?;
    subscriber.links().add_address("wan", "192.0.2.1/24")?;
    ping(&server, &subscriber, "192.0.2.1")?;
    let sink = subscriber.udp("192.0.2.1", 4342)?;
    setsockopt(&sink, sockopt::RcvBufForce, &(32 << 20))?;
    let shape = |rate| {
        server.exec(&format!(
            "tc qdisc replace dev wan root tbf rate {rate} burst 2k limit 10m"
        ))
    };
    shape("8kbit")?;

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let port = server.run(|| runtime.block_on(async { ControlPort::bind(&[], 4342) }));
    let mut port = port.expect("the port is free");
    for number in 0..BURST {
        let local = Some([192, 0, 2, 100].into());
        let to = |host: [u8; 4]| Datagram {
            local,
            remote: (host, 4342).into(),
            bytes: number.to_be_bytes().into(),
        };
        port.queue(to([192, 0, 2, 1]));
        if number == 100 {
            port.queue(to([203, 0, 113, 1]));
        }
    }
    assert!(!port.flush(), "the socket was to fill");
    shape("10gbit")?;
    let drained = async {
        while !port.flush() {
            port.ready().await;
        }
    };
    runtime
        .block_on(async { tokio::time::timeout(PATIENCE, drained).await })
        .expect("room returns");

    let mut missing: std::collections::BTreeSet<_> = (0..BURST).collect();
    while !missing.is_empty() {
        let mut number = [0; 4];
        sink.recv(&mut number)?;
        assert!(missing.remove(&u32::from_be_bytes(number)));
    }
    assert_eq!(port.send_errors(), 1);
    Ok(())
}
