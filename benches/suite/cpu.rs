//! What the machine's cores have been doing.

use std::time::Instant;

use waypost_testbed::{Error, Result};

/// The unit of /proc/stat.
const TICKS_PER_SECOND: f64 = 100.0;

/// One look at the cores. Busy time is only sampled at each tick, so it is taken to be the rest.
pub struct Reading {
    at: Instant,
    cores: f64,
    idle_seconds: f64,
    stolen_seconds: f64,
}

impl Reading {
    pub fn now() -> Result<Self> {
        let stat = std::fs::read_to_string("/proc/stat")?;
        let cores = stat
            .lines()
            .skip(1)
            .take_while(|line| line.starts_with("cpu"));
        let totals = stat
            .split_whitespace()
            .skip(1)
            .map_while(|field| field.parse().ok());
        match totals.collect::<Vec<f64>>()[..] {
            [_, _, _, idle, waiting, _, _, stolen, ..] => Ok(Self {
                at: Instant::now(),
                cores: cores.count() as f64,
                idle_seconds: (idle + waiting) / TICKS_PER_SECOND,
                stolen_seconds: stolen / TICKS_PER_SECOND,
            }),
            _ => Err(Error::new("cannot read /proc/stat")),
        }
    }

    /// Somewhat low under a hypervisor: the wait for a sleeping core is both idle and stolen.
    pub fn busy_seconds_since(&self, earlier: &Self) -> f64 {
        let unused = |reading: &Self| reading.idle_seconds + reading.stolen_seconds;
        self.core_seconds_since(earlier) - (unused(self) - unused(earlier))
    }

    /// The share of the cores' time that a hypervisor gave to others.
    pub fn stolen_since(&self, earlier: &Self) -> f64 {
        (self.stolen_seconds - earlier.stolen_seconds) / self.core_seconds_since(earlier)
    }

    fn core_seconds_since(&self, earlier: &Self) -> f64 {
        self.cores * (self.at - earlier.at).as_secs_f64()
    }
}
