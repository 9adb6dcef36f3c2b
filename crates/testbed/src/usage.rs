//! What a running program holds and has spent.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::{Result, parse};

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub resident_bytes: u64,
    pub descriptors: usize,
    /// Of the threads that are alive.
    pub cpu_time: Duration,
    /// How often those threads have waited for something.
    pub sleeps: u64,
}

impl Usage {
    pub(crate) fn of(pid: u32) -> Result<Self> {
        let directory = Path::new("/proc").join(pid.to_string());
        let status = fs::read_to_string(directory.join("status"))?;
        let (mut cpu_time, mut sleeps) = (Duration::ZERO, 0);
        for thread in fs::read_dir(directory.join("task"))? {
            // A thread may end between the listing and the reading.
            let thread = thread?.path();
            let read = |name| fs::read_to_string(thread.join(name));
            if let (Ok(scheduled), Ok(status)) = (read("schedstat"), read("status")) {
                cpu_time += Duration::from_nanos(first_number(&scheduled)?);
                sleeps += field(&status, "voluntary_ctxt_switches:")?;
            }
        }
        Ok(Self {
            resident_bytes: field(&status, "VmRSS:")? * 1024,
            descriptors: fs::read_dir(directory.join("fd"))?.count(),
            cpu_time,
            sleeps,
        })
    }
}

fn field(status: &str, name: &str) -> Result<u64> {
    let value = status.lines().find_map(|line| line.strip_prefix(name));
    first_number(value.unwrap_or_default())
}

fn first_number(text: &str) -> Result<u64> {
    parse(text.split_whitespace().next().unwrap_or_default())
}
