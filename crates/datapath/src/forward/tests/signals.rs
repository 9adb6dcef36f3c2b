use super::*;

fn versions(source: u16, destination: u16) -> DataHeader {
    DataHeader::default().with_map_versions(source, destination)
}

fn reports(router: &Router) -> Vec<Observation> {
    let observed = router.io.observed.iter().copied();
    observed
        .filter(|seen| !matches!(seen, Observation::Correspondent { .. }))
        .collect()
}

#[test]
fn nothing_in_the_header_is_heeded_by_default() {
    let mut router = Router::new();
    for header in [
        versions(1, 99).with_locator_status(0),
        DataHeader::default().with_nonce(7, true),
    ] {
        assert_eq!(
            router.receive(header, &Flow::udp(PEER, HOST)),
            Fate::Delivered
        );
    }
    router.send_to(PEER);
    assert_eq!(
        (reports(&router), router.last_sent().1),
        (vec![], DataHeader::default())
    );
}

#[test]
fn map_versions_are_sent_and_checked_as_in_rfc_9302() {
    let stale = || dropped(DropReason::MapVersion);
    for (source, destination, fate, reported) in [
        (VERSION, VERSION, Fate::Delivered, false),
        (0, VERSION, Fate::Delivered, false),
        (VERSION + 1, VERSION, Fate::Delivered, true),
        (VERSION, 4095, Fate::Delivered, true),
        (VERSION, VERSION + 2049, Fate::Delivered, true),
        (VERSION, VERSION + 2048, stale(), false),
        (VERSION - 1, VERSION, stale(), false),
        (VERSION, 0, stale(), false),
    ] {
        let mut router = Router::new();
        router.policy.settings.map_versions = true;
        let outcome = router.receive(versions(source, destination), &Flow::udp(PEER, HOST));
        assert_eq!(
            (outcome, !reports(&router).is_empty()),
            (fate, reported),
            "{source} {destination}"
        );
        router.send_to(PEER);
        assert_eq!(router.last_sent().1, versions(VERSION, VERSION));
    }
}

#[test]
fn status_bits_are_sent_and_heeded_only_from_the_sources_locators() {
    let mut router = Router::new();
    router.policy.settings.locator_status_bits = true;
    router.send_to(PEER);
    assert_eq!(router.last_sent().1.locator_status(), Some(0b101));

    router.map("10.0.3.0/24", &["192.0.2.3"]);
    for source in ["10.0.3.1", PEER] {
        router.receive(
            DataHeader::default().with_locator_status(1),
            &Flow::udp(source, HOST),
        );
    }
    let expected = Observation::LocatorStatus {
        source: eid(PEER),
        bits: 1,
        from: address(REMOTE),
    };
    assert_eq!(reports(&router), [expected]);
}

#[test]
fn a_requested_nonce_is_echoed() {
    let mut router = Router::new();
    router.policy.settings.echo_nonce = true;
    router.receive(
        DataHeader::default().with_nonce(0xabcdef, true),
        &Flow::udp(PEER, HOST),
    );
    router.send_to(PEER);
    assert_eq!(
        router.last_sent().1,
        DataHeader::default().with_nonce(0xabcdef, false)
    );
}
