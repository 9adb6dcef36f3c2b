//! What the soak saw, and its verdict.

use std::collections::BTreeMap;
use std::time::Duration;

use waypost_testbed::{Error, FlowLog, Flows, Result, Usage};

use crate::audit::Outcome;
use crate::network::{Event, Network};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(60);
/// How much one process may grow in the second half of the run before that counts as a leak.
const SPARE_BYTES: u64 = 1 << 20;
const SPARE_DESCRIPTORS: usize = 4;

#[derive(Default)]
pub struct Report {
    events: BTreeMap<String, usize>,
    settled: Vec<Duration>,
    slowest: (Duration, Vec<Event>),
    unsettled: usize,
    next_line: Duration,
    /// Each daemon's process ID and usage when half of the time had passed.
    halfway: Vec<(u32, Usage)>,
}

impl Report {
    pub fn audited(&mut self, elapsed: Duration, burst: &[Event], outcome: Outcome) {
        for event in burst {
            let kind = format!("{event:?}")
                .chars()
                .take_while(char::is_ascii_alphabetic)
                .collect();
            *self.events.entry(kind).or_default() += 1;
        }
        match outcome {
            Ok(took) => {
                self.settled.push(took);
                if took > self.slowest.0 {
                    self.slowest = (took, burst.to_vec());
                }
            }
            Err(faults) => {
                self.unsettled += 1;
                println!(
                    "{:>5} s  after {burst:?}: {}",
                    elapsed.as_secs(),
                    faults.join("\n")
                );
            }
        }
    }

    pub fn measure(&mut self, elapsed: Duration, progress: f64, network: &Network) -> Result {
        if progress >= 0.5 && self.halfway.is_empty() {
            for (_, daemon) in network.daemons() {
                self.halfway.push((daemon.pid(), daemon.usage()?));
            }
        }
        if elapsed >= self.next_line {
            self.next_line += PROGRESS_INTERVAL;
            print!("{:>5} s", elapsed.as_secs());
            for (name, daemon) in network.daemons() {
                print!("  {name} {}", describe(daemon.usage()?));
            }
            println!();
        }
        Ok(())
    }

    pub fn finish(mut self, mut network: Network) -> Result {
        println!("\nEvents: {:?}", self.events);
        self.settled.sort();
        let median = self
            .settled
            .get(self.settled.len() / 2)
            .copied()
            .unwrap_or_default();
        let (audits, (longest, burst)) = (self.settled.len() + self.unsettled, &self.slowest);
        println!(
            "Audits: {audits}, of which {} found a lasting disagreement or a stalled flow",
            self.unsettled
        );
        println!(
            "All was seen to be right after {median:.1?} at the median, and at worst {longest:.1?}, after {burst:?}"
        );

        let logs: Vec<_> = std::mem::take(&mut network.flows)
            .into_values()
            .flat_map(Flows::stop)
            .collect();
        let total = |count: fn(&FlowLog) -> usize| logs.iter().map(count).sum::<usize>();
        let (sent, lost, duplicated) = (
            total(|log| log.sent.len()),
            total(FlowLog::lost),
            total(FlowLog::duplicated),
        );
        println!("Datagrams: {sent} sent, {lost} lost, {duplicated} duplicated");

        let mut leaks = 0;
        for ((name, daemon), &(pid, before)) in network.daemons().zip(&self.halfway) {
            if daemon.pid() == pid {
                let after = daemon.usage()?;
                println!(
                    "{name}: {} halfway, {} at the end",
                    describe(before),
                    describe(after)
                );
                leaks += usize::from(
                    after.resident_bytes > before.resident_bytes + SPARE_BYTES
                        || after.descriptors > before.descriptors + SPARE_DESCRIPTORS,
                );
            }
        }
        match (self.unsettled, leaks) {
            (0, 0) => Ok(()),
            (audits, _) => Err(Error::new(format!(
                "{audits} audits failed, and {leaks} daemons kept growing"
            ))),
        }
    }
}

fn describe(usage: Usage) -> String {
    format!(
        "{:.1} MB, {} fds",
        usage.resident_bytes as f64 / 1e6,
        usage.descriptors
    )
}
