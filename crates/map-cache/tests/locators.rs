//! Locator choice and interning.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use waypost_map_cache::{Families, LocatorPool, LocatorSet, PathState, ProbeState};
use waypost_wire::{Address, Locator};

const FLOWS: u32 = 20_000;

fn rloc(host: u8) -> IpAddr {
    IpAddr::from([192, 0, 2, host])
}

/// Locator `n` has the address `rloc(n)`.
fn locators(priorities_and_weights: &[(u8, u8)]) -> Vec<Locator> {
    let numbered = priorities_and_weights.iter().zip(0..);
    numbered
        .map(|(&(priority, weight), host)| Locator::new(rloc(host), priority, weight))
        .collect()
}

fn choices(set: &LocatorSet) -> Vec<Option<IpAddr>> {
    (0..FLOWS)
        .map(|flow| Some(set.choose(flow, Families::BOTH)?.path.address()))
        .collect()
}

#[track_caller]
fn assert_shares(set: &LocatorSet, expected: &[f64]) {
    let choices = choices(set);
    for (locator, expected) in set.locators().iter().zip(expected) {
        let chosen = choices
            .iter()
            .filter(|choice| **choice == Some(locator.path.address()));
        let share = chosen.count() as f64 / f64::from(FLOWS);
        let tolerance = 0.05 * expected.min(1.0 - expected);
        assert!(
            (share - expected).abs() <= tolerance,
            "{share} is not {expected}"
        );
    }
}

#[test]
fn flows_split_by_weight_within_the_best_priority() {
    // The weights are the example of RFC 9301 §5.4.
    let set =
        LocatorPool::default().set(&locators(&[(2, 255), (1, 30), (1, 20), (1, 20), (1, 10)]));
    assert_shares(&set, &[0.0, 0.375, 0.25, 0.25, 0.125]);
}

#[test]
fn weight_zero_is_used_only_when_its_priority_has_nothing_else() {
    let set = LocatorPool::default().set(&locators(&[(1, 0), (1, 1), (1, 0), (2, 100)]));
    assert_shares(&set, &[0.0, 1.0, 0.0, 0.0]);
    set.locators()[1].path.set_state(PathState {
        reachable: false,
        ..PathState::INITIAL
    });
    assert_shares(&set, &[0.5, 0.0, 0.5, 0.0]);
}

#[test]
fn a_failure_moves_only_the_failed_locators_flows_and_they_return() {
    let set = LocatorPool::default().set(&locators(&[(1, 50), (1, 30), (1, 20)]));
    let before = choices(&set);
    set.locators()[0].path.set_state(PathState {
        reachable: false,
        ..PathState::INITIAL
    });
    assert_shares(&set, &[0.0, 0.6, 0.4]);
    for (before, during) in before.iter().zip(choices(&set)) {
        assert!(*before == during || *before == Some(rloc(0)));
    }
    set.locators()[0].path.set_state(PathState::INITIAL);
    assert_eq!(choices(&set), before);
}

#[test]
fn unusable_locators_are_never_chosen() {
    let mut listed = locators(&[(255, 100), (1, 100)]);
    listed[1].reachable = false;
    listed.push(Locator::new("2001:db8::1".parse().unwrap(), 9, 100));
    let set = LocatorPool::default().set(&listed);
    assert_shares(&set, &[0.0, 0.0, 1.0]);
    assert!(
        set.choose(
            1,
            Families {
                ipv4: true,
                ipv6: false
            }
        )
        .is_none()
    );
}

#[test]
fn status_bits_count_locators_that_are_not_ip_addresses() {
    let mut listed = locators(&[(1, 100), (1, 100), (2, 100)]);
    listed[0].address = Address::None;
    let set = LocatorPool::default().set(&listed);
    set.set_status_bits(0b010);
    assert_shares(&set, &[1.0, 0.0]);
    set.set_status_bits(0b101);
    assert_shares(&set, &[0.0, 1.0]);
}

#[test]
fn sets_and_paths_are_shared_until_nothing_uses_them() {
    let mut pool = LocatorPool::default();
    let wide = pool.set(&locators(&[(1, 1), (1, 1)]));
    let narrow = pool.set(&locators(&[(1, 1)]));
    assert!(Arc::ptr_eq(&narrow, &pool.set(&locators(&[(1, 1)]))));
    assert!(Arc::ptr_eq(
        &narrow.locators()[0].path,
        &wide.locators()[0].path
    ));
    drop(wide);
    pool.prune();
    assert_eq!(
        Vec::from_iter(pool.paths().map(|path| path.address())),
        [rloc(0)]
    );
}

/// The kernel path sends to the candidates, and the TUN path to the choice. This tries every state
/// of three locators.
#[test]
fn the_candidates_are_exactly_the_locators_that_are_chosen() {
    use ProbeState::*;
    let preferences = [(1, 1), (1, 0), (2, 1), (255, 1)];
    let states = [
        (true, Unknown),
        (true, Answering),
        (true, Silent),
        (false, Silent),
    ];
    for case in 0..16usize.pow(3) {
        let digits = [case % 16, case / 16 % 16, case / 256];
        let set =
            LocatorPool::default().set(&locators(&digits.map(|digit| preferences[digit % 4])));
        for (locator, digit) in set.locators().iter().zip(digits) {
            let (reachable, probes) = states[digit / 4];
            locator.path.set_state(PathState {
                reachable,
                probes,
                detour: None,
            });
        }
        let chosen = (0..40).filter_map(|flow| set.choose(flow, Families::BOTH));
        let chosen: BTreeSet<_> = chosen.map(|it| it.path.address()).collect();
        let candidates = set.candidates(Families::BOTH).into_iter();
        assert_eq!(
            chosen,
            candidates.map(|it| it.path.address()).collect(),
            "{digits:?}"
        );
    }
}
