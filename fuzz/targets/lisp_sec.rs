//! Any ECM can be answered by each role, and no Map-Reply verifies but the one that was signed.

#![no_main]

use waypost_fuzz::{NONCE, itr_otk, prefix, protected_reply, site_key};
use waypost_wire::{Ecm, MapReply, Message};

libfuzzer_sys::fuzz_target!(|datagram: &[u8]| match Message::decode(datagram) {
    Ok(Message::Reply(reply)) if reply.verify(datagram, &itr_otk()).is_ok() => {
        // Truncating an HMAC changes a length that it covers, so there is only one such datagram.
        assert_eq!(datagram, protected_reply());
    }
    Ok(Message::Ecm(ecm)) => answer(ecm),
    _ => {}
});

fn answer(ecm: Ecm) {
    let Some(request) = &ecm.security else { return };
    let (key, reply, authorized) = (site_key(), MapReply::default(), [prefix("10.0.2.0/24")]);
    let otk = request
        .unwrap_otk(NONCE, &key)
        .unwrap_or_else(|_| itr_otk());
    if let Ok(signed) = reply.encode_as_etr(request, &otk) {
        Message::decode(&signed).expect("a received EID-AD is passed on whole");
    }

    let security = Some(request.for_etr(&otk, NONCE, &key, &authorized, false));
    let passed_on = Ecm {
        security,
        ..ecm.clone()
    }
    .encode();
    let Ok(Message::Ecm(Ecm {
        security: Some(received),
        ..
    })) = Message::decode(&passed_on)
    else {
        panic!("the ETR cannot read the Map-Server's ECM");
    };
    let ms_otk = received
        .unwrap_otk(NONCE, &key)
        .expect("the site's key unwraps it");
    assert_eq!(
        reply.encode_as_etr(&received, &ms_otk),
        Ok(reply.encode_as_proxy(request, &otk, &authorized, false))
    );
}
