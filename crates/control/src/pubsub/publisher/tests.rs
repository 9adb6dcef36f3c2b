use std::collections::BTreeMap;
use std::time::Duration;

use waypost_time::Moment;
use waypost_wire::{
    Action, Algorithm, EidPrefix, Identity, Key, Locator, MacLength, MapNotify, Message, Nonce,
    Record,
};

use super::subscription::State;
use super::*;
use crate::context::Received;
use crate::pubsub::Cached;
use crate::{Datagram, Reject};

/// Room for three records.
const BYTES: usize = 3 * 28;
const SCOPE: &str = "10.0.0.0/16";

#[derive(Default)]
struct Table(BTreeMap<EidPrefix, Record>);

impl Mappings for Table {
    fn registered(&self, prefix: EidPrefix) -> Option<Record> {
        self.0.get(&prefix).cloned()
    }

    fn covering(&self, prefix: EidPrefix) -> Option<Record> {
        self.registered(prefix)
    }

    fn inside(
        &self,
        prefix: EidPrefix,
        end: Option<EidPrefix>,
    ) -> Box<dyn DoubleEndedIterator<Item = (EidPrefix, Record)> + '_> {
        let wanted = move |p: EidPrefix| p != prefix && end.is_none_or(|end| p < end);
        Box::new(self.0.clone().into_iter().filter(move |(p, _)| wanted(*p)))
    }

    fn delegated_inside(&self, _: EidPrefix) -> Box<dyn Iterator<Item = EidPrefix> + '_> {
        Box::new(std::iter::empty())
    }

    fn is_delegated(&self, _: EidPrefix) -> bool {
        false
    }

    fn negative_ttl_minutes(&self) -> u32 {
        15
    }
}

struct Bench {
    subscription: Subscription,
    table: Table,
    acks: AwaitedAcks,
    now: Moment,
}

fn prefix(text: &str) -> EidPrefix {
    text.parse().unwrap()
}

fn key(secret: &str) -> Key {
    Key::new(0, Algorithm::HmacSha256, secret.as_bytes())
}

fn read(datagram: &Datagram) -> MapNotify {
    match Message::decode(&datagram.bytes) {
        Ok(Message::Notify(notify, _)) => notify,
        other => panic!("{other:?}"),
    }
}

fn prefixes(notify: &MapNotify) -> Vec<String> {
    let prefixes = notify.records.iter().filter_map(|r| r.prefix.eid_prefix());
    prefixes.map(|prefix| prefix.net().to_string()).collect()
}

impl Bench {
    /// A new subscription to a scope with this many /24s registered in it.
    fn new(registered: u8) -> Self {
        let endpoint = Endpoint {
            identity: Identity::default(),
            rlocs: vec![[192, 0, 2, 1].into(), [192, 0, 2, 2].into()],
            port: 4342,
            both_ports: false,
            local: None,
            keys: vec![key("pubsub")],
            derived: false,
            mac_length: MacLength::Full,
            lenient: false,
        };
        let (id, now) = (SubscriptionId(0), Moment::default());
        let (sequence, expires) = (
            NonceSequence::after(None, Nonce(100)),
            now + Duration::from_secs(900),
        );
        let mut bench = Self {
            subscription: Subscription::new(
                id,
                prefix(SCOPE),
                Origin::Request,
                endpoint,
                sequence,
                now,
                expires,
            ),
            table: Table::default(),
            acks: AwaitedAcks::default(),
            now,
        };
        bench.acks.configure(Duration::from_secs(3));
        (0..registered).for_each(|number| drop(bench.add(number)));
        bench
    }

    fn active(registered: u8) -> Self {
        let mut bench = Self::new(registered);
        let mut notify = bench.confirm(Cached::Nothing);
        while bench.ack(&notify, "pubsub") == Ok(Next::Publish) {
            notify = bench.publish();
        }
        bench
    }

    fn add(&mut self, number: u8) -> Record {
        let prefix = prefix(&format!("10.0.{number}.0/24"));
        let locator = Locator::new([192, 0, 2, 9].into(), 1, 100);
        let record = Record::positive(prefix, vec![locator], 60);
        self.table.0.insert(prefix, record.clone());
        record
    }

    fn register(&mut self, number: u8) -> Option<Next> {
        let prefix = self.add(number).prefix.eid_prefix()?;
        let expires = self.now + Duration::from_secs(900);
        (self.subscription).mapping_changed(prefix, &self.table, expires)
    }

    fn confirm(&mut self, cached: Cached) -> MapNotify {
        let request = (cached, cached == Cached::All);
        read(&(self.subscription).confirm(request, &self.table, BYTES, &mut self.acks, self.now))
    }

    fn publish(&mut self) -> MapNotify {
        read(&(self.subscription).publish(None, &self.table, BYTES, &mut self.acks, self.now))
    }

    fn ack(&mut self, notify: &MapNotify, secret: &str) -> Result<Next, Reject> {
        let bytes = notify.encode_ack(&key(secret), MacLength::Full);
        let Ok(Message::NotifyAck(ack, auth)) = Message::decode(&bytes) else {
            panic!("not an ack")
        };
        let from = Received {
            local: [192, 0, 2, 100].into(),
            remote: self.subscription.endpoint().remote(),
            bytes: &bytes,
        };
        let verified = self
            .subscription
            .verify_ack(from, &ack, auth)
            .ok_or(Reject::Unsolicited)??;
        Ok(self
            .subscription
            .acknowledge(verified, &mut self.acks, self.now))
    }

    fn expire(&mut self) -> Next {
        self.now = self.subscription.next_deadline();
        let expires = self.now + Duration::from_secs(900);
        (self.subscription).check_expiry(&self.table, self.now, expires)
    }
}

#[test]
fn only_an_authentic_ack_of_the_confirmation_makes_it_active() {
    let mut bench = Bench::new(1);
    let confirmation = bench.confirm(Cached::Nothing);
    assert_eq!(confirmation.nonce, Nonce(100));
    assert_eq!(prefixes(&confirmation), [SCOPE, "10.0.0.0/24"]);
    assert_eq!(bench.ack(&confirmation, "other"), Err(Reject::AuthFailure));
    assert_eq!(bench.subscription.state(), State::Unconfirmed);
    assert_eq!(bench.ack(&confirmation, "pubsub"), Ok(Next::Wait));
    assert_eq!(bench.subscription.state(), State::Active);
    assert_eq!(bench.ack(&confirmation, "pubsub"), Err(Reject::Unsolicited));
}

#[test]
fn a_publication_repeats_what_is_not_yet_acked() {
    let mut bench = Bench::active(0);
    assert_eq!(bench.register(1), Some(Next::Publish));
    assert_eq!(bench.publish().nonce, Nonce(101));
    bench.register(2);
    let second = bench.publish();
    assert_eq!(prefixes(&second), ["10.0.2.0/24", "10.0.1.0/24"]);
    assert_eq!(bench.ack(&second, "pubsub"), Ok(Next::Wait));
    assert!(!bench.subscription.awaits_ack());
}

#[test]
fn a_transfer_opens_with_send_map_request_and_ends_with_the_scope() {
    let mut bench = Bench::new(4);
    let opening = bench.confirm(Cached::Nothing);
    assert_eq!(opening.records[0].action, Action::SendMapRequest);
    assert_eq!(bench.ack(&opening, "pubsub"), Ok(Next::Publish));
    let first = bench.publish();
    assert_eq!(
        prefixes(&first),
        ["10.0.3.0/24", "10.0.2.0/24", "10.0.1.0/24"]
    );
    assert_eq!(bench.ack(&first, "pubsub"), Ok(Next::Publish));
    assert_eq!(prefixes(&bench.publish()), ["10.0.0.0/24", SCOPE]);
}

#[test]
fn a_refresh_gets_a_large_scope_again_only_if_it_asks() {
    let mut bench = Bench::active(4);
    assert!(bench.confirm(Cached::All).records.is_empty());
    assert_eq!(prefixes(&bench.confirm(Cached::NeedsResync)), [SCOPE]);
}

#[test]
fn nothing_is_withdrawn_until_the_recovery_ends() {
    let mut bench = Bench::new(0);
    bench.subscription.start_recovery();
    assert_eq!(bench.expire(), Next::Wait);
    assert!(bench.confirm(Cached::All).records.is_empty());
    let next = bench.subscription.end_recovery(&bench.table, BYTES);
    assert_eq!(
        (next, bench.subscription.state()),
        (Next::Publish, State::Unconfirmed)
    );
    assert_eq!(prefixes(&bench.publish()), [SCOPE]);
}

#[test]
fn a_temporary_subscription_ends_once_its_withdrawal_is_acked() {
    assert_eq!(Bench::active(1).expire(), Next::Wait);
    let mut bench = Bench::active(0);
    assert_eq!(bench.expire(), Next::Publish);
    let notify = bench.publish();
    assert_eq!(notify.records, [withdrawal(prefix(SCOPE))]);
    assert_eq!(bench.ack(&notify, "pubsub"), Ok(Next::Remove));
}

#[test]
fn a_registration_revives_an_expiring_subscription() {
    let mut bench = Bench::active(0);
    bench.expire();
    assert!(bench.subscription.is_expiring());
    bench.register(1);
    assert_eq!(bench.subscription.state(), State::Active);
}

#[test]
fn a_carved_out_prefix_is_not_published() {
    let mut bench = Bench::active(0);
    bench
        .subscription
        .carve_out(prefix("10.0.0.0/23"), Nonce(101));
    assert_eq!(
        (bench.register(1), bench.register(2)),
        (None, Some(Next::Publish))
    );
    assert_eq!(bench.publish().nonce, Nonce(102));
}

#[test]
fn a_silent_subscriber_is_given_up_after_54_seconds_for_each_rloc() {
    let mut bench = Bench::active(0);
    bench.register(1);
    bench.publish();
    let mut destinations = Vec::new();
    while let Some(datagrams) = bench.subscription.retransmit(&mut bench.acks, bench.now) {
        destinations.extend(datagrams.iter().map(|datagram| datagram.remote.to_string()));
        bench.now = bench.subscription.next_deadline();
    }
    destinations.dedup();
    assert_eq!(destinations, ["192.0.2.1:4342", "192.0.2.2:4342"]);
    assert_eq!(bench.now.since_origin(), Duration::from_secs(108));
}

#[test]
fn a_sequence_refuses_every_lower_nonce_only_once_it_is_proven() {
    let sequence = NonceSequence::after(None, Nonce(1000)).advanced_to(Nonce(1005));
    let admitted = |s: NonceSequence| [1, 990, 1005, 1006].map(|nonce| s.admits(Nonce(nonce)));
    assert_eq!(admitted(sequence), [true, false, false, true]);
    assert_eq!(admitted(sequence.proven()), [false, false, false, true]);
}
