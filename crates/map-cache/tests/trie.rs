//! The trie against prefix-trie, under random changes, with old versions kept alive.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use waypost_map_cache::{LOOKUP_BURST, PrefixTrie};
use waypost_wire::{EidPrefix, InstanceId};

type Entries = Vec<(EidPrefix, usize)>;

#[derive(Default)]
struct Oracle(BTreeMap<InstanceId, JointPrefixMap<IpNet, usize>>);

impl Oracle {
    fn table(&mut self, prefix: EidPrefix) -> &mut JointPrefixMap<IpNet, usize> {
        self.0.entry(prefix.instance()).or_default()
    }

    fn entries(&self) -> Entries {
        let tables = self.0.iter();
        tables
            .flat_map(|(id, table)| {
                table
                    .iter()
                    .map(|(net, value)| (EidPrefix::new(*id, net), *value))
            })
            .collect()
    }
}

#[derive(Clone, Debug)]
enum Step {
    Insert(EidPrefix),
    Remove(EidPrefix),
    RemovePresent(prop::sample::Index),
    KeepVersion,
}

/// Addresses vary only in the bits of `mask`, so that prefixes collide, nest and share long runs.
fn prefixes(mask: u128) -> impl Strategy<Value = EidPrefix> {
    let instance = prop_oneof![8 => Just(7), 1 => Just(0), 1 => Just(u32::MAX)];
    let length = prop_oneof![0..=128u8, 120..=128u8];
    (instance, any::<bool>(), any::<u128>(), length).prop_map(
        move |(instance, ipv4, bits, length)| {
            let bits = bits & mask;
            let (address, length) = if ipv4 {
                (IpAddr::from(Ipv4Addr::from_bits(bits as u32)), length / 4)
            } else {
                (Ipv6Addr::from_bits(bits).into(), length)
            };
            EidPrefix::new(InstanceId(instance), IpNet::new_assert(address, length))
        },
    )
}

fn histories() -> impl Strategy<Value = (Vec<Step>, Vec<EidPrefix>)> {
    let sparse = any::<[u128; 3]>().prop_map(|[a, b, c]| a & b & c);
    let masks = prop_oneof![
        Just(u128::MAX),
        Just(0xff),
        Just(0xf << 124 | 0xf000_000f),
        sparse
    ];
    masks.prop_flat_map(|mask| {
        let step = prop_oneof![
            40 => prefixes(mask).prop_map(Step::Insert),
            5 => prefixes(mask).prop_map(Step::Remove),
            10 => any::<prop::sample::Index>().prop_map(Step::RemovePresent),
            1 => Just(Step::KeepVersion),
        ];
        let probe = prop_oneof![prefixes(mask), prefixes(u128::MAX)];
        (
            prop::collection::vec(step, 0..800),
            prop::collection::vec(probe, 30),
        )
    })
}

fn owned<'a>(entries: impl Iterator<Item = (EidPrefix, &'a usize)>) -> Entries {
    entries.map(|(prefix, value)| (prefix, *value)).collect()
}

fn assert_agree(trie: &PrefixTrie<usize>, oracle: &mut Oracle, probes: &[EidPrefix]) {
    let entries = oracle.entries();
    assert_eq!(owned(trie.iter()), entries);
    assert_eq!(
        (trie.len(), trie.is_empty()),
        (entries.len(), entries.is_empty())
    );
    let present = entries
        .iter()
        .map(|(prefix, _)| prefix)
        .step_by(entries.len() / 30 + 1);
    let probes: Vec<_> = probes.iter().chain(present).copied().collect();
    for burst in probes.chunks(LOOKUP_BURST) {
        let eids = burst.iter().map(|probe| probe.last());
        let singly: Vec<_> = eids.clone().map(|eid| trie.lookup(eid)).collect();
        assert_eq!(trie.lookup_burst(eids)[..burst.len()], singly);
    }
    for probe in probes {
        let table = oracle.table(probe);
        let ours = |(net, value)| (EidPrefix::new(probe.instance(), net), value);
        assert_eq!(trie.get(probe), table.get(&probe.net()));
        for eid in [probe.first(), probe.last()] {
            let expected = table.get_lpm(&eid.address.into()).map(ours);
            assert_eq!(trie.longest_match(eid), expected);
            assert_eq!(trie.lookup(eid), expected.map(|(_, value)| value));
        }
        let mut covering = owned(table.cover(&probe.net()).map(ours));
        covering.reverse();
        assert_eq!(owned(trie.covering(probe)), covering);
        assert_eq!(
            owned(trie.within(probe)),
            owned(table.children(&probe.net()).map(ours))
        );
        let rest = entries
            .iter()
            .filter(|(prefix, _)| *prefix >= probe)
            .take(20);
        assert_eq!(
            owned(trie.iter_from(probe).take(20)),
            Vec::from_iter(rest.copied())
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 96,
        rng_seed: RngSeed::Fixed(9437),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn agrees_with_prefix_trie_and_leaves_old_versions_alone((steps, probes) in histories()) {
        let (mut trie, mut oracle) = (PrefixTrie::default(), Oracle::default());
        let mut inserted = Vec::new();
        let mut versions = Vec::new();
        for (value, step) in steps.into_iter().enumerate() {
            let doomed = match step {
                Step::Insert(prefix) => {
                    assert_eq!(trie.insert(prefix, value), oracle.table(prefix).insert(prefix.net(), value));
                    inserted.push(prefix);
                    continue;
                }
                Step::Remove(prefix) => prefix,
                Step::RemovePresent(index) if !inserted.is_empty() => *index.get(&inserted),
                Step::RemovePresent(_) | Step::KeepVersion => {
                    versions.push((trie.clone(), oracle.entries()));
                    continue;
                }
            };
            assert_eq!(trie.remove(doomed), oracle.table(doomed).remove(&doomed.net()));
        }
        // Emptying the trie takes every branch through its merges.
        for batch in inserted.chunks(inserted.len() / 5 + 1) {
            assert_agree(&trie, &mut oracle, &probes);
            for &prefix in batch {
                assert_eq!(trie.remove(prefix), oracle.table(prefix).remove(&prefix.net()));
            }
        }
        assert_agree(&trie, &mut oracle, &probes);
        for (version, entries) in versions {
            assert_eq!(owned(version.iter()), entries);
        }
    }
}
