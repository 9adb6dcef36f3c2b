use waypost_wire::Locator;

use super::*;

const SCOPE: &str = "10.0.0.0/16";
const FIRST: u64 = 1 << 40;

fn prefix(text: &str) -> EidPrefix {
    text.parse().unwrap()
}

fn at(seconds: u64) -> Moment {
    Moment::from_origin(Duration::from_secs(seconds))
}

fn notify(nonce: u64, record: Record) -> MapNotify {
    MapNotify {
        nonce: Nonce(nonce),
        records: vec![record],
        identity: None,
    }
}

fn mapping(nonce: u64, locator: u8) -> MapNotify {
    let locators = vec![Locator::new(IpAddr::from([192, 0, 2, locator]), 1, 100)];
    notify(nonce, Record::positive(prefix(SCOPE), locators, 1440))
}

fn negative(nonce: u64, action: Action) -> MapNotify {
    notify(nonce, Record::negative(prefix(SCOPE), action, 1))
}

fn confirmation(notify: &MapNotify, requested_at: u64) -> Confirmation<'_> {
    let server = IpAddr::from([192, 0, 2, 100]);
    Confirmation {
        notify,
        length: 100,
        resolver: server,
        server,
        key: None,
        requested_at: at(requested_at),
    }
}

/// Confirmed at second 10.
fn subscription() -> Subscription {
    Subscription::new(&confirmation(&mapping(FIRST, 1), 9), at(10))
}

#[test]
fn a_gap_needs_a_resync_until_the_scope_is_listed_or_transferred() {
    use SubscriptionEvent::*;
    let cases: [(&[SubscriptionEvent], Cached); 7] = [
        (&[], Cached::All),
        (&[PossibleGap], Cached::NeedsResync),
        (&[PossibleGap, TransferClosed], Cached::NeedsResync),
        (&[PossibleGap, ScopeListed], Cached::All),
        (&[PossibleGap, TransferOpened], Cached::Nothing),
        (&[PossibleGap, TransferOpened, TransferClosed], Cached::All),
        (
            &[TransferOpened, PossibleGap, TransferClosed],
            Cached::NeedsResync,
        ),
    ];
    for (events, expected) in cases {
        let mut subscription = subscription();
        events.iter().for_each(|&event| subscription.handle(event));
        assert_eq!(subscription.cached(true), expected, "{events:?}");
    }
}

#[test]
fn a_repeated_nonce_is_a_retransmission_only_with_the_same_records() {
    let mut subscription = subscription();
    let mut receive =
        |locator, signed| subscription.receive(&mapping(FIRST + 1, locator), signed, at(11));
    let publication = |previous| Receipt::Publication {
        previous: Nonce(previous),
    };
    assert_eq!(receive(2, true), publication(FIRST));
    assert_eq!(receive(2, true), Receipt::Retransmission);
    assert_eq!(receive(3, true), Receipt::ReusedNonce);
    assert_eq!(receive(3, false), publication(FIRST + 1));
}

#[test]
fn a_removal_counts_once_until_the_next_confirmation() {
    let (mut subscription, removal) = (subscription(), negative(FIRST, Action::AuthFailure));
    assert_eq!(
        subscription.receive(&removal, true, at(11)),
        Receipt::Removal
    );
    subscription.set_withdrawn(false);
    assert_eq!(
        subscription.receive(&removal, true, at(12)),
        Receipt::RepeatedRemoval
    );
    subscription.confirm(
        prefix(SCOPE),
        &confirmation(&mapping(FIRST + 1, 1), 12),
        false,
        at(13),
    );
    assert_eq!(subscription.at_server(), AtServer::Confirmed);
}

#[test]
fn the_order_of_two_concurrent_requests_is_unknown_if_their_answers_differ() {
    let order = |nonce, locator, requested_at| {
        subscription().order_of(&confirmation(&mapping(nonce, locator), requested_at), false)
    };
    assert_eq!(order(FIRST - 1, 2, 11), Order::Older);
    assert_eq!(order(FIRST + 1, 2, 9), Order::Newer);
    assert_eq!(order(2 * FIRST, 2, 11), Order::Newer);
    assert_eq!(order(2 * FIRST, 1, 9), Order::Newer);
    assert_eq!(order(2 * FIRST, 2, 9), Order::Unknown);
}

#[test]
fn a_confirmation_without_mappings_marks_the_scope_as_large() {
    let (mut subscription, opening) = (subscription(), negative(FIRST + 1, Action::SendMapRequest));
    assert!(!subscription.confirm(prefix(SCOPE), &confirmation(&opening, 11), false, at(12)));
    assert!(subscription.is_large());
    assert_eq!(subscription.cached(false), Cached::Nothing);
}

#[test]
fn a_publication_does_not_take_the_sequence_back_behind_a_request() {
    let mut subscription = subscription();
    subscription.requested(Nonce(FIRST + 5));
    subscription.receive(&mapping(FIRST + 1, 2), true, at(11));
    assert_eq!(subscription.latest_nonce(), Nonce(FIRST + 5));
}

#[test]
fn a_wider_exclusion_replaces_those_inside_it() {
    let (mut subscription, wider) = (subscription(), prefix("10.0.0.0/20"));
    assert!(subscription.exclude(prefix("10.0.1.0/24"), 1) && subscription.exclude(wider, 1));
    assert_eq!(
        subscription.exclusion_around(prefix("10.0.2.1")),
        Some(wider)
    );
    assert_eq!(subscription.exclusion_around(prefix("10.0.16.1")), None);
}
