//! What an ITR lets into its map-cache.

use waypost_wire::{CONTROL_PORT, MacLength, MapNotify, MapReply, MapRequest, Message, Nonce};

use super::GUEST_SITE;
use crate::support::visitor::*;
use crate::support::*;

/// The prefixes that `site` would send to `visitor`.
fn diverted(site: &Site, visitor: &Visitor) -> Result<Vec<String>> {
    let cache = site.daemon.show("map-cache")?;
    let rows = cache.as_array().into_iter().flatten();
    Ok(rows
        .filter(|row| row["locators"][0]["address"] == visitor.address.to_string())
        .filter_map(|row| row["prefix"].as_str().map(String::from))
        .collect())
}

#[test]
fn an_unrequested_reply_or_a_notify_under_another_key_changes_no_mapping() -> Result {
    let bed = testbed!();
    let net = TwoSites::start(&bed, Options::default())?;
    let stranger = Visitor::join(&bed, &net.core, 66)?;
    let capture = Capture::start(&net.a.router, "wan")?;
    net.a.ping(&net.b)?;
    // The stranger is even told the subscription's nonce.
    let confirmed = |packet: &Packet| match Message::decode(packet.udp()?.payload) {
        Ok(Message::NotifyAck(ack, _))
            if ack.records.iter().any(|record| !record.locators.is_empty()) =>
        {
            Some(ack.nonce)
        }
        _ => None,
    };
    let nonce = confirmed(&capture.wait_for(|packet| confirmed(packet).is_some())?).unwrap();
    let records = vec![stranger.claim("10.0.2.0/24"), stranger.claim("10.0.7.0/24")];

    let before = counter(&net.a.daemon, "rejected/unsolicited")?;
    for nonce in [Nonce(0), nonce, nonce.plus(1)] {
        stranger.send(
            net.a.rloc,
            &MapReply {
                nonce,
                records: records.clone(),
                ..MapReply::default()
            }
            .encode(),
        )?;
    }
    wait_for_count(&net.a.daemon, "rejected/unsolicited", before + 3)?;

    let notify = MapNotify {
        nonce: nonce.plus(1),
        records: records[..1].to_vec(),
        identity: None,
    };
    let mut without_mac = notify.encode_unauthenticated_ack();
    without_mac[0] = 0x40;
    stranger.send(net.a.rloc, &without_mac)?;
    stranger.send(
        net.a.rloc,
        &notify.encode(&default_key("a guess"), MacLength::Full),
    )?;
    wait_for_count(&net.a.daemon, "rejected/auth-failure", 2)?;

    assert_eq!(diverted(&net.a, &stranger)?, [""; 0]);
    net.a.ping(&net.b)
}

#[test]
fn an_smr_only_makes_the_itr_ask_its_map_resolver() -> Result {
    let bed = testbed!();
    let options = Options::default()
        .without_pubsub()
        .routers("[smr]\ninterval = '0s'");
    let net = TwoSites::start(&bed, options)?;
    let stranger = Visitor::join(&bed, &net.core, 66)?;
    net.a.ping(&net.b)?;
    let monitor = net.a.daemon.monitor()?;

    let smr = MapRequest {
        smr: true,
        source_eid: net.b.eid.into(),
        mapping: Some(stranger.claim("10.0.2.0/24")),
        ..stranger.request(1, "10.0.2.0/24", false)
    };
    stranger.send(net.a.rloc, &smr.encode())?;
    let answer = monitor.wait_for(|event| event["event"] == "answered")?;
    assert_eq!(answer["from"], net.map_server.address.to_string());
    assert_eq!(diverted(&net.a, &stranger)?, [""; 0]);
    net.a.ping(&net.b)
}

#[test]
fn under_lisp_sec_an_etr_cannot_claim_more_than_it_owns() -> Result {
    let bed = testbed!();
    let map_server =
        format!("{GUEST_SITE}\n[subscriber]\nlisp-sec-key = {{ secret = 'wrapping key' }}");
    let options = Options {
        without_pubsub: true,
        a: "[map-resolver]\nlisp-sec-key = { secret = 'wrapping key' }\npubsub = false",
        map_server: &map_server,
        ..Options::default()
    };
    let net = TwoSites::start(&bed, options)?;
    let (etr, site_key) = (Visitor::join(&bed, &net.core, 9)?, default_key("guest key"));
    let mut register = etr.register(1, &["10.0.9.0/24"]);
    (register.proxy_reply, register.lisp_sec) = (false, true);
    etr.send(
        net.map_server.address,
        &register.encode(&site_key, MacLength::Full),
    )?;
    assert!(matches!(etr.receive()?, Message::Notify(..)));

    net.a
        .host
        .udp(net.a.eid, 0)?
        .send_to(b"miss", "10.0.9.5:9")?;
    let Message::Ecm(ecm) = etr.receive()? else {
        panic!("the request was not passed on")
    };
    let Ok(Message::Request(request)) = Message::decode(&ecm.payload) else {
        panic!("no Map-Request")
    };
    let security = ecm.security.expect("a protected request");
    let ms_otk = security.unwrap_otk(request.nonce, &site_key).unwrap();
    let records = ["10.0.0.0/16", "10.0.2.0/24", "10.0.9.0/24"].map(|prefix| etr.claim(prefix));
    let reply = MapReply {
        nonce: request.nonce,
        records: records.into(),
        ..MapReply::default()
    };
    assert_eq!(ecm.source.port(), CONTROL_PORT);

    // Neither leaving LISP-SEC out nor signing a wider authorization itself gets the reply read.
    let widened = security.for_etr(
        &ms_otk,
        request.nonce,
        &site_key,
        &[eid_prefix("10.0.0.0/16")],
        false,
    );
    etr.send(net.a.rloc, &reply.encode())?;
    etr.send(net.a.rloc, &reply.encode_as_etr(&widened, &ms_otk).unwrap())?;
    wait_for_count(&net.a.daemon, "rejected/auth-failure", 2)?;
    assert_eq!(diverted(&net.a, &etr)?, [""; 0]);

    etr.send(
        net.a.rloc,
        &reply.encode_as_etr(&security, &ms_otk).unwrap(),
    )?;
    wait_for_count(&net.a.daemon, "rejected/overclaim", 1)?;
    wait_until("the ETR's own prefix", || {
        Ok(!diverted(&net.a, &etr)?.is_empty())
    })?;
    assert_eq!(diverted(&net.a, &etr)?, ["10.0.9.0/24"]);
    net.a.ping(&net.b)
}
