//! Confidence intervals of a percentile, by the bootstrap.
//!
//! The routers of one move share its Map-Register, so their times are not independent. Whole
//! groups are therefore drawn again, and not single samples.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::summary::NEVER;

const RESAMPLES: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    /// The ends of the 95% interval. One group alone says nothing about the spread.
    pub interval: Option<[f64; 2]>,
}

/// `percent` is by nearest rank, and a sample that never came ranks above all others.
pub fn estimate(groups: &[Vec<Option<f64>>], percent: usize) -> Estimate {
    let mut samples = Vec::new();
    for (group, members) in groups.iter().enumerate() {
        samples.extend(members.iter().map(|time| (time.unwrap_or(NEVER), group)));
    }
    samples.sort_by(|a, b| a.0.total_cmp(&b.0));
    // `draws` says how often each group counts.
    let percentile = |draws: &[usize]| {
        let total: usize = groups
            .iter()
            .zip(draws)
            .map(|(group, times)| group.len() * times)
            .sum();
        let (rank, mut passed) = ((total * percent).div_ceil(100), 0);
        let found = samples.iter().find(|&&(_, group)| {
            passed += draws[group];
            passed >= rank
        });
        found.map_or(NEVER, |&(time, _)| time)
    };
    let mut random = StdRng::seed_from_u64(0);
    let resample = |_| {
        let mut draws = vec![0; groups.len()];
        for _ in groups {
            draws[random.random_range(0..groups.len())] += 1;
        }
        percentile(&draws)
    };
    let mut spread: Vec<_> = (0..RESAMPLES).map(resample).collect();
    spread.sort_by(f64::total_cmp);
    let tail = RESAMPLES / 40;
    Estimate {
        value: percentile(&vec![1; groups.len()]),
        interval: (groups.len() > 1).then(|| [spread[tail], spread[RESAMPLES - 1 - tail]]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn median_of_1_to_100(copies: usize) -> Estimate {
        estimate(
            &Vec::from_iter((1..=100).map(|n| vec![Some(f64::from(n)); copies])),
            50,
        )
    }

    #[test]
    fn the_interval_of_a_median_is_that_of_the_binomial_distribution() {
        let Estimate { value, interval } = median_of_1_to_100(1);
        let [low, high] = interval.unwrap();
        assert!(value == 50.0 && (39.0..=42.0).contains(&low) && (59.0..=62.0).contains(&high));
    }

    #[test]
    fn more_routers_in_the_same_moves_do_not_narrow_it() {
        assert_eq!(median_of_1_to_100(20), median_of_1_to_100(1));
        assert_eq!(
            estimate(&[vec![Some(1.0), None]], 95),
            Estimate {
                value: NEVER,
                interval: None
            }
        );
    }
}
