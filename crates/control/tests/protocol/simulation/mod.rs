//! Random lives of a small mapping system, each made from one seed.
//!
//! `WAYPOST_SEEDS` chooses them: `0..100000`, or `17` to replay one and print all that happens.
//! With `WAYPOST_SINGLE_NONCE` set, every life has a single nonce per xTR, and not one in nine.

mod chaos;
mod insider;
mod nat;
mod oracle;

use std::ops::Range;
use std::panic::RefUnwindSafe;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use self::chaos::Life;

const DEFAULT_SEEDS: Range<u64> = 0..300;
/// How soon every cache agrees with its Map-Server, once the network and the mappings are quiet.
const AGREEMENT: Duration = Duration::from_secs(180);

/// How soon a change reaches every cache once a short loss has ended.
const RECOVERY: Duration = Duration::from_millis(500);

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("WAYPOST_SEEDS") else {
        return DEFAULT_SEEDS;
    };
    let number = |text: &str| -> u64 { text.parse().expect("WAYPOST_SEEDS is N or N..M") };
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

#[test]
fn caches_take_nothing_false_and_come_to_agree() {
    let seeds = seeds();
    let trace = seeds.end - seeds.start == 1;
    run_lives(seeds, |seed| Life::new(seed, trace).run());
}

#[test]
fn nat_bindings_lead_only_to_their_routers_and_all_come_to_be_reached() {
    run_lives(seeds(), nat::live);
}

fn run_lives(
    seeds: Range<u64>,
    live: impl Fn(u64) -> Result<Duration, String> + Sync + RefUnwindSafe,
) {
    let (next, results) = (AtomicU64::new(seeds.start), Mutex::new(Vec::new()));
    let work = || {
        while let seed = next.fetch_add(1, Ordering::Relaxed)
            && seed < seeds.end
        {
            let result = std::panic::catch_unwind(|| live(seed)).unwrap_or(Err("panicked".into()));
            results.lock().unwrap().push((seed, result));
        }
    };
    std::thread::scope(|scope| {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        (0..threads).for_each(|_| drop(scope.spawn(work)));
    });

    let mut results = results.into_inner().unwrap();
    results.sort();
    let failures = results
        .iter()
        .filter_map(|(seed, result)| Some(format!("seed {seed}: {}", result.as_ref().err()?)));
    let failures: Vec<String> = failures.collect();
    let mut times: Vec<Duration> = results
        .into_iter()
        .filter_map(|(_, result)| result.ok())
        .collect();
    times.sort();
    if let Some(longest) = times.last() {
        println!(
            "{} seeds passed; time to agree: median {:?}, longest {longest:?}",
            times.len(),
            times[times.len() / 2]
        );
    }
    assert!(
        failures.is_empty(),
        "{} seeds failed:\n{}",
        failures.len(),
        failures[..failures.len().min(20)].join("\n")
    );
}

#[test]
fn a_seed_replays_exactly() {
    let traffic = |seed| {
        let mut life = Life::new(seed, false);
        let _ = life.run();
        life.network.sent
    };
    assert_eq!(traffic(1), traffic(1));
    assert_ne!(traffic(1), traffic(2));
}
