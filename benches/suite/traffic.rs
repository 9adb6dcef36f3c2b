//! Load from host a to host b, with one ordinary system call for each write or datagram.

use std::io::{self, Read, Write};
use std::net::{Shutdown, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::{RcvBufForce, TcpCongestion};
use waypost_testbed::{Result, TwoSites};

use crate::cpu::Reading;
use crate::report::Samples;

/// Queues and congestion windows fill before counting starts.
pub const WARM_UP: Duration = Duration::from_millis(150);
const WRITE_BYTES: usize = 128 << 10;
/// With a shorter one, `ping` spins between packets.
const PING_INTERVAL: Duration = Duration::from_millis(10);
const DATAGRAM_BYTES: usize = 64;

/// Gigabits a second, and milliseconds of CPU time for each gigabit.
/// With no `congestion` control named, the machine's default is used.
pub fn tcp(sites: &TwoSites, congestion: Option<&str>, turn: Duration) -> Result<[f64; 2]> {
    let (mut near, mut far) = sites.a.host.tcp(&sites.b.host, sites.b.eid)?;
    if let Some(name) = congestion {
        setsockopt(&near, TcpCongestion, &name.into())?;
    }
    let closer = near.try_clone()?;
    let writer = thread::spawn(move || {
        let chunk = vec![0x5a; WRITE_BYTES];
        while near.write_all(&chunk).is_ok() {}
    });
    let mut buffer = vec![0; WRITE_BYTES];
    let measured = count(turn, || far.read(&mut buffer));
    closer.shutdown(Shutdown::Write)?;
    io::copy(&mut far, &mut io::sink())?;
    let _ = writer.join();
    let [bytes_per_second, cpu_per_byte] = measured?;
    Ok([bytes_per_second * 8e-9, cpu_per_byte / 8e-9 * 1e3])
}

/// Thousands of datagrams delivered a second, and microseconds of CPU time for each. The flows
/// send one datagram each in rotation, as fast as the sender can.
pub fn udp(sites: &TwoSites, flows: usize, turn: Duration) -> Result<[f64; 2]> {
    let sink = sites.b.host.udp(sites.b.eid, 0)?;
    let target = sink.local_addr()?;
    let open = |_| {
        let source = UdpSocket::bind((sites.a.eid, 0))?;
        source.connect(target).map(|()| source)
    };
    let sources: Vec<_> = sites
        .a
        .host
        .run(|| (0..flows).map(open).collect::<io::Result<_>>())?;
    let mut turns = (0..flows).cycle();
    flood(&sink, turn, |payload| {
        sources[turns.next().unwrap_or(0)].send(payload)
    })
}

/// The same figures for what reaches `sink` while `send` is called as often as can be.
pub fn flood(
    sink: &UdpSocket,
    turn: Duration,
    mut send: impl FnMut(&[u8]) -> io::Result<usize>,
) -> Result<[f64; 2]> {
    setsockopt(sink, RcvBufForce, &(4 << 20))?;
    let [per_second, cpu_each] = thread::scope(|scope| {
        let mut buffer = [0; DATAGRAM_BYTES];
        let receiver = scope.spawn(move || count(turn, || sink.recv(&mut buffer).map(|_| 1)));
        while !receiver.is_finished() {
            // One that the kernel refuses is simply not delivered.
            let _ = send(&[0x5a; DATAGRAM_BYTES]);
        }
        receiver.join().expect("the receiver does not panic")
    })?;
    // What is still queued would fall into the next contender's turn.
    thread::sleep(WARM_UP);
    Ok([per_second * 1e-3, cpu_each * 1e6])
}

/// Round trips in microseconds, as `ping` reports them. A lost one takes for ever.
pub fn ping(sites: &TwoSites, turn: Duration) -> Result<Samples> {
    let (count, seconds) = (
        turn.div_duration_f64(PING_INTERVAL).ceil(),
        PING_INTERVAL.as_secs_f64(),
    );
    let output = sites
        .a
        .host
        .exec(&format!("ping -n -c {count} -i {seconds} {}", sites.b.eid))?;
    let time = |line: &str| {
        line.split_once("time=")?
            .1
            .strip_suffix(" ms")?
            .parse::<f64>()
            .ok()
    };
    let times = output
        .lines()
        .filter_map(time)
        .map(|milliseconds| milliseconds * 1e3);
    let lost = std::iter::repeat(f64::INFINITY);
    Ok(Samples(times.chain(lost).take(count as usize).collect()))
}

/// Units received a second, and the whole machine's CPU seconds for each. The whole machine's,
/// because a kernel tunnel does its work in the time of whichever process sent the packet.
fn count(turn: Duration, mut receive: impl FnMut() -> io::Result<usize>) -> Result<[f64; 2]> {
    let mut receive_for = |time| {
        let (start, mut units) = (Instant::now(), 0);
        while start.elapsed() < time {
            units += receive()?;
        }
        io::Result::Ok((units as f64, start.elapsed().as_secs_f64()))
    };
    receive_for(WARM_UP)?;
    let before = Reading::now()?;
    let (units, seconds) = receive_for(turn)?;
    let busy = Reading::now()?.busy_seconds_since(&before);
    Ok([units / seconds, busy / units])
}
