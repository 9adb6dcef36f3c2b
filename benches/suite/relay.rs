//! One TCP stream to a site behind a NAT, against the same stream sent straight to a public one.

use waypost_testbed::{Nat, NatPorts, Options, RELAY_CONFIG, Result, Testbed};

use crate::arguments::Arguments;
use crate::report::{Line, Target};
use crate::traffic;

pub fn run(arguments: &Arguments, row: &str) -> Result {
    let options = Options::default().b("nat.traversal = true");
    let direct = arguments.two_sites(options)?;
    let relayed = arguments.two_sites(options.map_server(RELAY_CONFIG))?;
    let (bed, router) = (Testbed::new(&arguments.binary)?, &relayed.b.router);
    let nat = Nat::start(
        &bed,
        "nat",
        &relayed.core,
        "192.0.2.51/24",
        "192.168.1.1/24",
        NatPorts::Random,
    )?;
    router.links().delete_link("wan")?;
    nat.join(router, "192.168.1.2/24")?;
    (relayed.b.daemon).wait_for_row("nat", |row| row["bound"] == true)?;

    let samples = arguments.take_turns(&mut [direct, relayed], |sites| {
        traffic::tcp(sites, None, arguments.turn)
    })?;
    let ([direct, direct_cpu], [relayed, relayed_cpu]) = (&samples[0], &samples[1]);
    let cpu = format!(
        "CPU ms a gigabit: {} against {}",
        relayed_cpu.median(),
        direct_cpu.median()
    );
    Line::new(
        "Through a relay and a NAT",
        relayed,
        "Gbit/s",
        Target::AtLeast(0.5, 0.5),
    )
    .against("Direct", direct)
    .beside(cpu)
    .print(row);
    Ok(())
}
