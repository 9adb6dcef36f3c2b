//! What a running program holds and has spent.

use std::fs;
use std::path::Path;
use std::time::Duration;

use crate::{Process, Result, parse};

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub resident_bytes: u64,
    pub descriptors: usize,
    /// Of the threads that are alive.
    pub cpu_time: Duration,
}

impl Process {
    pub fn usage(&self) -> Result<Usage> {
        let directory = Path::new("/proc").join(self.pid().to_string());
        let status = fs::read_to_string(directory.join("status"))?;
        let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let mut cpu_time = Duration::ZERO;
        for thread in fs::read_dir(directory.join("task"))? {
            // A thread may end between the listing and the reading.
            if let Ok(scheduled) = fs::read_to_string(thread?.path().join("schedstat")) {
                cpu_time += Duration::from_nanos(first_number(&scheduled)?);
            }
        }
        Ok(Usage {
            resident_bytes: first_number(resident.unwrap_or_default())? * 1024,
            descriptors: fs::read_dir(directory.join("fd"))?.count(),
            cpu_time,
        })
    }
}

fn first_number(text: &str) -> Result<u64> {
    parse(text.split_whitespace().next().unwrap_or_default())
}
