//! Mappings whose locators are LCAFs (RFC 8060).

use crate::world::*;

const FOREIGN: &str = "10.0.5.0/24";

fn path(hops: &[u8]) -> Rloc {
    let hop = |&number| Hop {
        address: rloc(number).into(),
        lookup: false,
        probe: false,
        strict: false,
    };
    Rloc::Elp(hops.iter().map(hop).collect())
}

fn named(number: u8) -> Rloc {
    Rloc::AfiList(vec![Rloc::Ip(rloc(number)), Rloc::Name("xtr".into())])
}

/// Another implementation at RLOC 5 registers `FOREIGN`. Returns the locators as it sent them.
fn register(world: &mut World, rlocs: &[Rloc], proxy_reply: bool) -> Vec<Locator> {
    let locator = |rloc: &Rloc| Locator {
        address: rloc.into(),
        ..Locator::new([0; 4].into(), 1, 100)
    };
    let locators: Vec<Locator> = rlocs.iter().map(locator).collect();
    let register = MapRegister {
        proxy_reply,
        nonce: Nonce(1),
        records: vec![Record::positive(prefix(FOREIGN), locators.clone(), 1440)],
        ..MapRegister::default()
    };
    let bytes = register.encode(&key("site"), MacLength::Full);
    world.inject(Packet::new(rloc(5), rloc(100), bytes));
    locators
}

#[test]
fn lcaf_locators_are_passed_on_whole_and_used_or_counted_and_shown() {
    let mut world = World::new();
    let unknown = Address::Other(16387, [0, 0, 99, 7, 0, 2, 0xaa, 0xbb].into());
    let rlocs = [named(5), path(&[10, 6]), Rloc::Other(unknown)];
    let sent = register(&mut world, &rlocs, true);
    assert_eq!(world.send("10.0.5.1"), Route::To(vec![rloc(5), rloc(10)]));
    assert_eq!(world.last(Packet::notify).records[0].locators, sent);
    assert_eq!(world.rejected(ITR, Reject::UnsupportedAddress), 1);

    let mappings = world.router(ITR).snapshot().mappings;
    let mapping = mappings.get(prefix(FOREIGN)).unwrap();
    let row = MappingRow::new(prefix(FOREIGN), mapping, world.now);
    let shown = row.locators.iter().map(|locator| locator.lcaf.as_deref());
    let expected = ["[192.0.2.5, name \"xtr\"]", "ELP(192.0.2.10 > 192.0.2.6)"];
    assert!(shown.eq(expected.map(Some)));
    assert_eq!(row.unusable_locators, ["(LCAF type 99)"]);
}

#[test]
fn a_request_is_passed_to_the_etr_at_the_end_of_its_path() {
    let mut world = World::new();
    register(&mut world, &[path(&[10, 5])], false);
    world.send("10.0.5.1");
    let passed_on = |packet: &&Packet| packet.from.ip() == rloc(100) && packet.ecm().is_some();
    let passed_on = world.sent.iter().find(passed_on).expect("it was passed on");
    assert_eq!(passed_on.to.ip(), rloc(5));
}

#[test]
fn a_router_finds_its_place_on_a_path_again_when_its_rloc_changes() {
    let mut world = World::new();
    register(&mut world, &[path(&[10, 11, 5])], true);
    assert_eq!(world.send("10.0.5.1"), to(10));
    world.run(2.0);
    world.set_addresses(ITR, vec![rloc(10)]);
    world.keep_sending("10.0.5.1", 3);
    assert_eq!(world.route(ITR, "10.0.5.1"), to(11));
}

#[test]
fn a_hop_without_the_probe_bit_is_not_probed() {
    let mut world = World::new();
    register(&mut world, &[named(5), path(&[10, 6])], true);
    world.send("10.0.5.1");
    world.run(2.0);
    let mappings = world.router(ITR).snapshot().mappings;
    let set = mappings
        .get(prefix(FOREIGN))
        .unwrap()
        .locator_set()
        .unwrap();
    set.locators().iter().for_each(|it| it.path.mark_used());
    world.run(5.0);
    let was_sent_to = |number| world.sent.iter().any(|it| it.to.ip() == rloc(number));
    assert!(was_sent_to(5) && !was_sent_to(10));
}
