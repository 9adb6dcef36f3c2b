//! One mapping system on several machines: a Map-Resolver that checks and passes on.

use crate::world::*;

const DELEGATED: &str = "10.7.0.0/16";
const FAR_HOST: &str = "10.7.1.1";

/// Returns the world, the second Map-Server and its ETR.
fn world(lisp_sec_keys: Vec<Key>) -> (World, usize, usize) {
    let mut world = World::with(|server, itr| {
        let prefixes = vec![prefix(DELEGATED)];
        server.delegations = vec![Delegation {
            prefixes,
            map_server: rloc(101),
            lisp_sec_keys: vec![key("hop")],
        }];
        itr.resolvers[0].lisp_sec_keys = lisp_sec_keys;
    });
    let mut settings = server_settings();
    let prefixes = vec![prefix(DELEGATED)];
    server(&mut settings).sites[0].prefixes = prefixes.clone();
    server(&mut settings).trusted_resolvers = vec![TrustedResolver {
        address: rloc(100),
        prefixes,
        lisp_sec_keys: vec![key("hop")],
    }];
    let far_server = world.add(rloc(101), settings);
    let far_etr = world.add(rloc(7), etr_settings(rloc(101), &["10.7.1.0/24"]));
    world.run(80.0);
    (world, far_server, far_etr)
}

#[test]
fn the_server_that_receives_a_subscription_publishes_to_it() {
    for lisp_sec_keys in [vec![], vec![key("lisp-sec")]] {
        let (mut world, far_server, far_etr) = world(lisp_sec_keys);
        assert_eq!(world.send(FAR_HOST), to(7));
        assert_eq!(
            (world.scopes().len(), world.subscribers(far_server).len()),
            (0, 1)
        );
        world.keep_sending(FAR_HOST, 130);
        world.move_etr(far_etr, 17);
        assert_eq!(world.route(ITR, FAR_HOST), to(17));
        world.input(ITR, Input::Stop);
        world.run(MOMENT);
        assert!(world.subscribers(far_server).is_empty());
    }
}

#[test]
fn the_records_for_one_server_are_passed_on_together() {
    let (mut world, far_server, _) = world(vec![]);
    world.reconfigure(far_server, |settings| server(settings).single_nonce = true);
    let prefixes = ["10.7.1.0/24", SITE, "10.7.128.0/17"];
    let request = subscription(Identity::default(), rloc(50), Nonce(1), &prefixes);
    assert_eq!(world.ask(rloc(50), &request).len(), 3);
    assert_eq!(world.subscribers(far_server).len(), 2);
}

#[test]
fn a_negative_answer_stays_inside_what_the_server_speaks_for() {
    let (mut world, ..) = world(vec![]);
    assert_eq!(
        [world.send("10.7.200.1"), world.send("10.6.0.1")],
        [NATIVE, NATIVE]
    );
    assert_eq!([world.send(HOST), world.send(FAR_HOST)], [to(1), to(7)]);
}

#[test]
fn a_wide_subscription_reaches_into_delegated_space() {
    let (mut world, _, far_etr) = world(vec![]);
    world.command(Command::Subscribe(prefix("10.0.0.0/8")));
    assert_eq!(
        (world.route(ITR, HOST), world.route(ITR, FAR_HOST)),
        (to(1), to(7))
    );
    world.run(130.0);
    world.move_etr(far_etr, 17);
    assert_eq!(world.route(ITR, FAR_HOST), to(17));
}

#[test]
fn a_resolver_passes_on_only_what_it_has_checked() {
    let (mut world, far_server, _) = world(vec![]);
    let stranger = [198, 51, 100, 1].into();
    let answers = world.ask(
        stranger,
        &subscription(Identity::default(), rloc(50), Nonce(1), &[FAR_HOST]),
    );
    assert_eq!(refusal(&answers), Action::PolicyDenied);
    assert_eq!(
        world.counted(SERVER, Counter::RequestsForwarded),
        1,
        "only the ITR's reset"
    );

    // Nor does the server take a stranger's word, as it takes its resolver's.
    let request = subscription(Identity::default(), rloc(50), Nonce(1), &[FAR_HOST]);
    let passed_on = encapsulated(rloc(50), rloc(101), request.encode());
    world.inject(Packet::new(stranger, rloc(101), passed_on.bytes));
    assert!(world.subscribers(far_server).is_empty());
}
