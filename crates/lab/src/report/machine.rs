//! Where and when a run was made.

use std::fs;
use std::time::SystemTime;

use humantime_serde::re::humantime::format_rfc3339_seconds;
use serde::Serialize;

#[derive(Serialize)]
pub struct Machine {
    waypost: &'static str,
    build: &'static str,
    kernel: String,
    processor: String,
    cores: usize,
    /// Over the minute before the end, the lab's own work included.
    load_average: String,
    finished: String,
}

impl Machine {
    pub fn describe() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let processors = read("/proc/cpuinfo");
        let mut lines = processors.lines().filter_map(|line| line.split_once(':'));
        let model = lines.find(|(key, _)| key.trim() == "model name");
        Self {
            waypost: env!("CARGO_PKG_VERSION"),
            build: if cfg!(debug_assertions) {
                "debug"
            } else {
                "release"
            },
            kernel: read("/proc/sys/kernel/osrelease").trim().into(),
            processor: model
                .map_or(std::env::consts::ARCH, |(_, name)| name.trim())
                .into(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            load_average: read("/proc/loadavg").split(' ').take(1).collect(),
            finished: format_rfc3339_seconds(SystemTime::now().max(SystemTime::UNIX_EPOCH))
                .to_string(),
        }
    }
}

impl std::fmt::Display for Machine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self {
            waypost,
            build,
            kernel,
            processor,
            cores,
            load_average,
            finished,
        } = self;
        write!(
            f,
            "Waypost {waypost} ({build} build) on Linux {kernel}, {processor}, {cores} cores, \
             load average {load_average}, {finished}"
        )
    }
}
