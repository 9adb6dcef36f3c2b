//! What a link does to a packet.

use std::time::Duration;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::scenario::Link;

/// Draws the loss and jitter of one sender's packets of one class. With a stream each, a node's nth
/// control message is treated alike in every run, however it interleaves with other packets.
pub struct Randomness(StdRng);

impl Randomness {
    pub fn new(seed: u64, stream: usize) -> Self {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&seed.to_le_bytes());
        key[8..16].copy_from_slice(&(stream as u64).to_le_bytes());
        Self(StdRng::from_seed(key))
    }

    /// The time to cross both links, or `None` if the packet is lost.
    pub fn cross(&mut self, links: [Link; 2], further_loss: f64) -> Option<Duration> {
        let (mut delay, mut survival) = (Duration::ZERO, 1.0 - further_loss);
        for link in links {
            delay += link.delay - link.jitter + link.jitter.mul_f64(2.0 * self.0.random::<f64>());
            survival *= 1.0 - link.loss;
        }
        (self.0.random::<f64>() < survival).then_some(delay)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crossings(seed: u64) -> Vec<Option<Duration>> {
        let link = Link {
            delay: Duration::from_millis(5),
            jitter: Duration::from_millis(1),
            loss: 0.1,
        };
        let mut randomness = Randomness::new(seed, 0);
        (0..10_000)
            .map(|_| randomness.cross([link; 2], 0.5))
            .collect()
    }

    #[test]
    fn a_seed_fixes_every_loss_and_delay() {
        assert_eq!(crossings(1), crossings(1));
        assert_ne!(crossings(1), crossings(2));
    }

    #[test]
    fn losses_multiply_and_jitter_spreads_around_the_delay() {
        let mut delays: Vec<_> = crossings(1).into_iter().flatten().collect();
        delays.sort();
        assert!((3900..4200).contains(&delays.len()), "{}", delays.len());
        let [least, middle, most] =
            [0, delays.len() / 2, delays.len() - 1].map(|at| delays[at].as_micros());
        assert!((8000..8200).contains(&least) && (11_800..=12_000).contains(&most));
        assert!((9900..10_100).contains(&middle));
    }
}
