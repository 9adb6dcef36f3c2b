use super::absence::ANSWER_WAIT;
use super::*;
use crate::roaming::frames::tests::{HOST_MAC, data, question, rarp, reply, vrrp};

const ROUTER_MAC: Mac = [2, 0, 0, 0, 0, 1];
const OTHER_MAC: Mac = [2, 0, 0, 0, 0, 6];
const STALE_MAC: Mac = [2; 6];

/// One link, on a virtual clock, with the addresses of the gateway, a host and another host.
struct Link {
    link: Neighbours,
    now: Moment,
    gateway: IpAddr,
    host: IpAddr,
    other: IpAddr,
}

fn links() -> [Link; 2] {
    links_where(|| false)
}

fn links_where(runs_vrrp: fn() -> bool) -> [Link; 2] {
    [("10.0.9.", "0/24"), ("fd00:9::", "/64")].map(|(network, rest)| {
        let [gateway, host, other] = [1, 5, 6].map(|n| format!("{network}{n}").parse().unwrap());
        let prefix = format!("{network}{rest}").parse().unwrap();
        let (mut link, now) = (Neighbours::new(runs_vrrp), Moment::default());
        link.set_ranges(vec![DynamicEidRange::new(prefix, "lan".into())]);
        link.set_interface(ROUTER_MAC, vec![IpNet::from(gateway)], Vec::new(), now);
        let mut link = Link {
            link,
            now,
            gateway,
            host,
            other,
        };
        link.wait(Duration::from_secs(2));
        link
    })
}

fn eid(address: IpAddr) -> Eid {
    Eid {
        instance: Default::default(),
        address,
    }
}

impl Link {
    fn hear(&mut self, frame: &[u8]) -> Vec<(IpAddr, Evidence)> {
        self.link.begin_batch();
        self.link.receive(frame, self.now);
        let sightings = self.link.take_sightings().into_iter();
        sightings
            .map(|seen| (seen.host.address, seen.evidence))
            .collect()
    }

    fn answer(&mut self, address: IpAddr, mac: Mac) -> Vec<(IpAddr, Evidence)> {
        self.hear(&reply([mac, ROUTER_MAC], address, self.gateway))
    }

    fn settle(&mut self, address: IpAddr, mac: Mac) {
        self.answer(address, mac);
        let learned = self.link.act(HostAction::Arrived(eid(address)), self.now);
        assert_eq!(learned, Some((address, mac)));
        self.sent();
    }

    fn lose_host(&mut self) {
        let (host, moved) = (eid(self.host), true);
        self.link.act(HostAction::Left { host, moved }, self.now);
    }

    fn sent(&mut self) -> Vec<Vec<u8>> {
        self.link.take_frames()
    }

    fn wait(&mut self, time: Duration) -> Vec<Vec<u8>> {
        let end = self.now + time;
        while let Some(at) = self.link.next_deadline().filter(|&at| at <= end) {
            self.now = self.now.max(at);
            self.link.timeout(self.now, true, &Mappings::default());
        }
        self.now = end;
        self.sent()
    }

    fn answers_for(&mut self, target: IpAddr) -> bool {
        self.hear(&question(self.host, target));
        let answer = self.link.builder.answer(target, self.host, HOST_MAC);
        self.sent().contains(&answer.unwrap())
    }

    fn announcement(&self) -> Vec<u8> {
        self.link
            .builder
            .announce(self.host, ROUTER_MAC, false, None)
    }
}

#[test]
fn a_hosts_data_is_muted_until_it_has_left() {
    for mut link in links() {
        let (frame, seen) = (
            data(ROUTER_MAC, link.host, link.gateway),
            [(link.host, Evidence::Packet)],
        );
        link.settle(link.host, HOST_MAC);
        assert_eq!(link.hear(&frame), seen);
        assert_eq!(link.hear(&frame), []);
        link.lose_host();
        assert_eq!(link.hear(&frame), seen);
    }
}

#[test]
fn only_absent_hosts_are_answered_for() {
    for mut link in links() {
        assert!(link.answers_for(link.other));
        link.settle(link.other, OTHER_MAC);
        assert!(!link.answers_for(link.other) && !link.answers_for(link.gateway));
    }
}

#[test]
fn a_host_that_has_moved_is_spoken_for_only_once_it_is_absent() {
    for mut link in links() {
        let announcement = link.announcement();
        link.lose_host();
        for _ in 0..10 {
            assert_eq!(link.answer(link.host, HOST_MAC), []);
            assert!(!link.wait(ANSWER_WAIT).contains(&announcement));
        }
        assert!(link.link.absence.has_stayed(link.host));
        assert_eq!(link.wait(ANSWER_WAIT), [announcement]);
        assert!(!link.link.absence.has_stayed(link.host));
    }
}

#[test]
fn a_duplicate_check_is_never_contradicted() {
    for mut link in links() {
        let nobody = if link.host.is_ipv4() { "0.0.0.0" } else { "::" };
        let announcement = link.announcement();
        link.lose_host();
        for _ in 0..3 {
            link.hear(&question(nobody.parse().unwrap(), link.host));
            let sent = link.wait(Duration::from_secs(2));
            let is_probe = |frame: &Vec<u8>| {
                [None, Some(HOST_MAC)]
                    .map(|to| link.link.builder.probe(link.host, to))
                    .contains(frame)
            };
            assert!(sent.iter().all(is_probe));
        }
        assert!(link.wait(Duration::from_secs(6)).contains(&announcement));
    }
}

#[test]
fn a_stale_mac_draws_a_probe_and_then_the_right_mac_each_tick() {
    for mut link in links() {
        let (host, other) = (link.host, link.other);
        let frame = data(STALE_MAC, host, other);
        assert_eq!(link.hear(&frame), []);
        assert_eq!(link.sent(), [link.link.builder.probe(host, Some(HOST_MAC))]);
        link.settle(host, HOST_MAC);

        for right in [ROUTER_MAC, OTHER_MAC] {
            let builder = &link.link.builder;
            let corrections = [
                builder.announce(other, right, false, Some(HOST_MAC)),
                builder.announce(link.gateway, ROUTER_MAC, true, Some(HOST_MAC)),
            ];
            for _ in 0..2 {
                link.hear(&frame);
                assert!(link.sent().starts_with(&corrections));
                link.hear(&frame);
                assert!(link.sent().is_empty());
                link.wait(TICK);
            }
            link.settle(other, OTHER_MAC);
        }
        link.hear(&data(OTHER_MAC, host, other));
        assert!(link.sent().is_empty());
    }
}

#[test]
fn a_link_local_router_is_stood_in_for_only_if_it_does_not_answer() {
    let router = IpAddr::from(link_local_from_mac(STALE_MAC));
    for is_here in [false, true] {
        let [_, mut link] = links();
        link.settle(link.host, HOST_MAC);
        link.hear(&data(STALE_MAC, link.host, "fd00:3::2".parse().unwrap()));
        if is_here {
            link.answer(router, STALE_MAC);
        }
        let claim = link
            .link
            .builder
            .announce(router, ROUTER_MAC, true, Some(HOST_MAC));
        assert_eq!(link.wait(TICK / 2).contains(&claim), !is_here);
    }
}

#[test]
fn an_announced_mac_is_searched_once_more_only_if_it_was_not_found() {
    for (answers, attempts) in [(true, 1), (false, 2)] {
        let [mut link, _] = links();
        let probe = link.link.builder.probe(link.host, Some(HOST_MAC));
        link.hear(&rarp());
        let mut sent = link.wait(TICK / 2);
        link.hear(&rarp());
        if answers {
            assert_eq!(
                link.answer(link.host, HOST_MAC),
                [(link.host, Evidence::Announcement)]
            );
        }
        sent.extend(link.wait(10 * TICK));
        assert_eq!(
            sent.iter().filter(|frame| **frame == probe).count(),
            attempts
        );
        assert!(sent.iter().all(|frame| frame.starts_with(&HOST_MAC)));
    }
}

#[test]
fn another_routers_frames_are_never_a_hosts() {
    for mut link in links() {
        let (host, other) = (link.host, link.other);
        let sibling = FrameBuilder::new(OTHER_MAC, vec![other.into()]);
        for frame in [
            sibling.answer(host, link.gateway, ROUTER_MAC).unwrap(),
            sibling.hello(),
            sibling.announce(host, OTHER_MAC, false, None),
            sibling.probe(host, None),
            // What its kernel sends.
            reply([OTHER_MAC, ROUTER_MAC], other, link.gateway),
        ] {
            assert_eq!(link.hear(&frame), []);
        }
        assert_eq!(link.sent(), [link.link.builder.hello()]);
    }
}

#[test]
fn a_vrrp_group_is_left_alone_unless_it_is_the_hosts() {
    let hello = |mac| FrameBuilder::new(mac, Vec::new()).hello();
    let cases: [(fn() -> bool, _, _); 4] = [
        (|| true, Some(HOST_MAC), false),
        (|| true, None, false),
        (|| true, Some(STALE_MAC), true),
        (|| false, None, true),
    ];
    for (runs_vrrp, other_router, is_the_hosts) in cases {
        for mut link in links_where(runs_vrrp) {
            link.settle(link.other, OTHER_MAC);
            other_router.map(|mac| link.hear(&hello(mac)));
            let disowned = link.hear(&vrrp(link.host, link.other));
            assert_eq!(
                disowned.contains(&(link.other, Evidence::Router)),
                !is_the_hosts
            );
            assert_eq!(
                link.answer(link.other, OTHER_MAC)
                    .contains(&(link.other, Evidence::Answer)),
                is_the_hosts
            );
        }
    }
}

#[test]
fn one_marked_frame_does_not_make_a_host_a_router_for_long() {
    let [mut link, _] = links();
    let host = link.host;
    let claim = |mac| FrameBuilder::new(mac, vec![host.into()]).hello();
    link.hear(&claim(STALE_MAC));
    link.settle(host, HOST_MAC);
    assert_eq!(link.hear(&claim(STALE_MAC)), []);

    assert_eq!(link.hear(&claim(HOST_MAC)), [(host, Evidence::Router)]);
    assert_eq!(link.answer(host, HOST_MAC), []);
    link.wait(routers::LIFETIME + 10 * TICK);
    assert_eq!(link.answer(host, HOST_MAC), [(host, Evidence::Answer)]);
}

#[test]
fn a_router_that_answers_our_hellos_stays_known() {
    let [mut link, _] = links();
    let hello = FrameBuilder::new(OTHER_MAC, vec![link.other.into()]).hello();
    for _ in 0..10 {
        link.hear(&hello);
        link.sent();
        assert!(link.wait(10 * TICK).contains(&link.link.builder.hello()));
        assert!(!link.answers_for(link.other));
    }
}

#[test]
fn a_flood_of_vrrp_addresses_does_not_push_the_gateways_out() {
    let [mut link, _] = links();
    let (master, gateway) = (link.host, link.other);
    link.hear(&FrameBuilder::new(HOST_MAC, Vec::new()).hello());
    link.hear(&vrrp(master, gateway));
    let flood = |number: u16| IpAddr::from((0x0a01_0000 + u32::from(number)).to_be_bytes());
    link.wait(TICK);
    (0..2000).for_each(|number| _ = link.hear(&vrrp(master, flood(number))));
    let knows = |link: &Link, address| link.link.addresses.routers.has_address(address, link.now);
    assert!(knows(&link, gateway) && !knows(&link, flood(1999)));
    link.wait(routers::LIFETIME + 10 * TICK);
    assert_eq!(link.link.next_deadline(), None);
}
