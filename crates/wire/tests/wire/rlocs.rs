//! Locators that are LCAFs (RFC 8060), with bytes laid out from the RFC's figures.

use waypost_wire::*;

use crate::{bytes, capture, ip};

const LCAF: u16 = 16387;

/// `body` is an LCAF without its AFI.
fn read(body: &str) -> Rloc {
    Rloc::from(&Address::Other(LCAF, bytes(body).into()))
}

fn next_hops(rloc: &Rloc, own: &[&str]) -> Vec<String> {
    let own: Vec<_> = own.iter().map(|text| ip(text)).collect();
    let hops = rloc.next_hops(&own).into_iter();
    hops.map(|hop| hop.address.to_string()).collect()
}

const PATH: &str = "0000 0a00 0018  0001 0001 c000020a  0002 0001 c000020b  0000 0001 c0000202";

#[test]
fn each_lcaf_is_read_shown_and_written_back() {
    let cases = [
        (
            PATH,
            "ELP(192.0.2.10 > 192.0.2.11 > 192.0.2.2)",
            "192.0.2.10",
        ),
        (
            "0000 0100 000c  0011 787472 00  0001 c0000202",
            "[name \"xtr\", 192.0.2.2]",
            "192.0.2.2",
        ),
        (
            "0000 0500 0012  8025 1e00  007a 0f00  ffffffff  0001 c0000202",
            "192.0.2.2 at 37.5000N 122.2500W -1m",
            "192.0.2.2",
        ),
        (
            "0000 0100 001c  4003 0000 0500 000e 0021 0000 8097 0000 7fffffff 0000  0001 c0000202",
            "[at 33.0000S 151.0000E, 192.0.2.2]",
            "192.0.2.2",
        ),
        (
            "0000 0500 001a  8001 0000 8002 0000 7fffffff  4003 0000 0100 0006 0001 c0000202",
            "[192.0.2.2] at 1.0000N 2.0000E",
            "192.0.2.2",
        ),
        (
            "0000 0d00 0014  0000 0080 0001 c0000202  0000 0000 0001 c000020a",
            "RLE(192.0.2.2 level 128, 192.0.2.10 level 0)",
            "192.0.2.10",
        ),
    ];
    for (body, text, next_hop) in cases {
        let rloc = read(body);
        assert_eq!(rloc.to_string(), text);
        assert_eq!(next_hops(&rloc, &[]), [next_hop]);
        assert_eq!(
            Address::from(&rloc),
            Address::Other(LCAF, bytes(body).into())
        );
    }
}

#[test]
fn each_router_on_a_path_sends_to_the_next() {
    let path = read(PATH);
    assert_eq!(next_hops(&path, &["192.0.2.1"]), ["192.0.2.10"]);
    assert_eq!(next_hops(&path, &["192.0.2.10"]), ["192.0.2.11"]);
    assert_eq!(
        next_hops(&path, &["192.0.2.10", "192.0.2.11"]),
        ["192.0.2.2"]
    );
    assert_eq!(path.etr(), Some(ip("192.0.2.2")));
    let may_probe = |own| path.next_hops(&[ip(own)])[0].may_probe;
    assert_eq!(
        (may_probe("192.0.2.1"), may_probe("192.0.2.10")),
        (false, true)
    );

    let beside_an_address = Rloc::AfiList(vec![Rloc::Ip(ip("192.0.2.2")), path]);
    assert_eq!(next_hops(&beside_an_address, &[]), ["192.0.2.10"]);
}

#[test]
fn a_list_gives_one_address_of_each_family() {
    let list = ["2001:db8::2", "192.0.2.2", "192.0.2.3"].map(|text| Rloc::Ip(ip(text)));
    let list = Rloc::AfiList(list.to_vec());
    assert_eq!(next_hops(&list, &[]), ["192.0.2.2", "2001:db8::2"]);
}

#[test]
fn what_holds_no_unicast_address_is_unusable_and_shown_as_text() {
    let cases = [
        ("0000 0a00 0008  0004 0001 0a000001", "ELP(lookup 10.0.0.1)"),
        ("0000 0a00 0000", "ELP()"),
        ("0000 0a00 0005  0000 0001 c0", "(LCAF type 10)"),
        (
            "0000 0d00 000a  0000 0000 0001 e0000001",
            "RLE(224.0.0.1 level 0)",
        ),
        ("0000 0100 0006  0001 ffffffff", "[255.255.255.255]"),
        (
            "0000 0100 0006  0011 1b0a22 00",
            "[name \"\\u{1b}\\n\\\"\"]",
        ),
        ("0000 6300 0000", "(LCAF type 99)"),
    ];
    for (body, text) in cases {
        let rloc = read(body);
        assert_eq!(
            (rloc.to_string().as_str(), rloc.next_hops(&[])),
            (text, vec![])
        );
    }
}

#[test]
fn nesting_is_followed_only_so_deep() {
    let nested = |depth| {
        let wrap = |inner, _| Address::from(&Rloc::AfiList(vec![Rloc::Other(inner)]));
        Rloc::from(&(0..depth).fold(Address::Ip(ip("192.0.2.2")), wrap))
    };
    assert_eq!(nested(4).etr(), Some(ip("192.0.2.2")));
    assert_eq!(nested(5000).etr(), None);
}

#[test]
fn opendaylights_paths_and_lists_are_read() {
    let file = |name: &str| {
        let text = std::fs::read_to_string(capture(&format!("opendaylight/addr_{name}.hex")));
        read(&text.unwrap()[4..])
    };
    let Rloc::Elp(hops) = file("ExplicitLocatorPath_L53_deserialize-Bits") else {
        panic!("not a path")
    };
    let bits = hops.iter().map(|hop| (hop.lookup, hop.probe, hop.strict));
    assert!(bits.eq([(true, false, true), (false, true, false)]));
    let simple = file("ExplicitLocatorPath_L36_deserialize-Simple");
    assert_eq!(simple.to_string(), "ELP(170.187.204.221 > 17.34.51.68)");
    assert_eq!(
        file("AfiList_L34_deserialize-Simple").next_hops(&[]).len(),
        2
    );
}
