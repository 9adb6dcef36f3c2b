//! The clock, and waiting for something to happen.

use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

use crate::{Result, bail};

/// How long anything that should happen may take, on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// `CLOCK_MONOTONIC`: the one clock of every node, and of the daemon's events.
pub fn now() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC)
        .expect("Linux always has a monotonic clock")
        .into()
}

/// Polls until `probe` gives a value, for at most `limit`.
pub fn poll_for<T>(
    what: &str,
    limit: Duration,
    probe: impl FnMut() -> Result<Option<T>>,
) -> Result<T> {
    match poll_within(limit, probe)? {
        Some(value) => Ok(value),
        None => bail!("waited {limit:?} in vain for {what}"),
    }
}

/// Like [`poll_for`], where running out of time is an answer.
pub fn poll_within<T>(
    limit: Duration,
    mut probe: impl FnMut() -> Result<Option<T>>,
) -> Result<Option<T>> {
    let start = Instant::now();
    loop {
        let (value, waited) = (probe()?, start.elapsed());
        if value.is_some() || waited > limit {
            return Ok(value);
        }
        std::thread::sleep(
            (waited / 4).clamp(Duration::from_millis(1), Duration::from_millis(100)),
        );
    }
}

/// Polls until `condition` holds, for at most [`PATIENCE`].
pub fn wait_until(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result {
    poll_for(what, PATIENCE, || Ok(condition()?.then_some(())))
}
