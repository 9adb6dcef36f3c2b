//! Writes each target's first inputs to `corpus/`, from our own encoders and example files.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use waypost::ipc::Request;
use waypost_fuzz::*;
use waypost_wire::*;

fn main() -> std::io::Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut seeds = waypost_datapath::harness::seeds();
    for message in messages() {
        for (node, action) in
            (0..3).flat_map(|node| [0, 3, 4, 6, 7, 9].map(|action| (node, action)))
        {
            let miss = Step {
                action: 10,
                node,
                bytes: &[2, 2],
            };
            let send = Step {
                action,
                node,
                bytes: &message,
            };
            let restart = Step {
                action: 14,
                node,
                bytes: &[],
            };
            let wait = Step {
                action: 15,
                node,
                bytes: &[60],
            };
            seeds.push((
                "state_machines",
                [miss, send, restart, wait]
                    .iter()
                    .flat_map(Step::encode)
                    .collect(),
            ));
        }
        seeds.push(("lisp_sec", message.clone()));
        seeds.push(("control_messages", message));
    }
    for message in nat_messages() {
        let send = |action| {
            Step {
                action,
                node: 0,
                bytes: &message,
            }
            .encode()
        };
        seeds.push(("nat", (0..3).flat_map(send).collect()));
        seeds.push(("control_messages", message));
    }
    // The xTR's refresh is held back, and the stranger sends a copy of each recent datagram.
    for back in 0..12 {
        let steps = [
            (12, &[][..]),
            (13, &[60]),
            (6, &[back]),
            (7, &[back]),
            (8, &[back]),
        ];
        let steps = steps.map(|(action, bytes)| Step {
            action,
            node: 0,
            bytes,
        });
        seeds.push(("nat", steps.iter().flat_map(Step::encode).collect()));
    }
    seeds.extend(NAT_CONFIGURATIONS.map(|text| ("configuration", text.into())));
    let tenant = prefix("[7]fd00::/32");
    for request in [
        Request::Status,
        Request::MapCache(Some(tenant.first())),
        Request::Subscribe(tenant),
        Request::Clear(None),
    ] {
        seeds.push(("control_socket", serde_json::to_vec(&request)?));
    }
    seeds.extend(CONFIGURATIONS.map(|text| ("configuration", text.into())));
    for example in fs::read_dir(root.join("../examples"))? {
        let text = fs::read_to_string(example?.path())?;
        seeds.push((
            "configuration",
            text.replace("secret-file", "secret").into(),
        ));
    }
    for (number, (target, bytes)) in seeds.iter().enumerate() {
        let corpus = root.join("corpus").join(target);
        fs::create_dir_all(&corpus)?;
        fs::write(corpus.join(format!("seed-{number}")), bytes)?;
    }
    Ok(())
}

fn nat_messages() -> Vec<Vec<u8>> {
    let (key, address) = (site_key(), SocketAddr::new(rloc(1), CONTROL_PORT));
    let answer = NatInfo {
        public: address,
        seen_by: rloc(1),
        relays: vec![rloc(1)],
    };
    let info = |answer| Info {
        prefix: prefix("10.0.1.0/24").into(),
        answer,
        ..Info::default()
    };
    let (records, identity) = (vec![record("10.0.1.0/24")], Some(identity(0)));
    let notify = MapNotify {
        nonce: NONCE,
        records: records.clone(),
        identity,
    };
    let register = MapRegister {
        records,
        identity,
        ..MapRegister::default()
    };
    let mut messages = Vec::new();
    for payload in [
        info(None).encode_request(None, rloc(1), 2),
        info(Some(answer.clone())).encode(Some((&key, MacLength::Full))),
        register.encode_with_trailer(&key, MacLength::Full, &answer.encode()),
        notify.encode(&key, MacLength::Full),
    ] {
        let packet = ControlPacket {
            source: address,
            destination: address,
            payload,
        };
        messages.extend([packet.payload.clone(), packet.encode_as_data()]);
        let ecm = |hop, key| {
            RelayEcm {
                hop,
                packet: packet.clone(),
            }
            .encode(key)
        };
        messages.extend([
            ecm(RelayHop::ToRelay, Some(&key)),
            ecm(RelayHop::FromRelay, None),
        ]);
    }
    messages
}

fn messages() -> Vec<Vec<u8>> {
    let (key, nonce, identity) = (site_key(), NONCE, Some(identity(0)));
    let records = vec![record("10.0.2.0/24"), record("[7]fd00::/48")];
    let subscription = MapRequest {
        nonce,
        itr_rlocs: vec![rloc(0).into()],
        records: vec![RequestRecord {
            prefix: prefix("10.0.2.2").into(),
            notify: true,
        }],
        identity,
        ..MapRequest::default()
    };
    let unsubscription = MapRequest {
        itr_rlocs: Vec::new(),
        ..subscription.clone()
    };
    let smr = MapRequest {
        smr: true,
        mapping: Some(records[0].clone()),
        ..subscription.clone()
    };
    let probe = MapRequest {
        probe: true,
        ..subscription.clone()
    };
    let ecm = |request: &MapRequest, security| {
        let inner = SocketAddr::new(rloc(0), CONTROL_PORT);
        Ecm {
            to_etr: false,
            security,
            source: inner,
            destination: inner,
            payload: request.encode(),
        }
        .encode()
    };
    let protected = EcmSecurity::request(&itr_otk(), nonce, &key);
    let for_etr = protected.for_etr(&itr_otk(), nonce, &key, &[prefix("10.0.2.0/24")], false);
    let notify = MapNotify {
        nonce,
        records: records.clone(),
        identity: None,
    };
    let register = MapRegister {
        proxy_reply: true,
        want_notify: true,
        nonce,
        records: records.clone(),
        identity,
        ..MapRegister::default()
    };
    let with_lcafs = MapRegister {
        records: vec![lcaf_record()],
        ..register.clone()
    };
    let restart_notice = MapNotify {
        records: vec![Record::negative(
            prefix("0.0.0.0/0"),
            Action::SendMapRequest,
            1,
        )],
        ..notify.clone()
    };
    vec![
        with_lcafs.encode(&key, MacLength::Full),
        restart_notice.encode(&key, MacLength::Full),
        ecm(&subscription, None),
        ecm(&unsubscription, None),
        ecm(&subscription, Some(protected)),
        ecm(&subscription, Some(for_etr)),
        smr.encode(),
        probe.encode(),
        protected_reply(),
        MapReply {
            nonce,
            records,
            ..MapReply::default()
        }
        .encode(),
        register.encode(&key, MacLength::Full),
        notify.encode(&key, MacLength::Truncated),
        notify.encode_ack(&key, MacLength::Full),
    ]
}

/// One locator that has every kind of LCAF in it.
fn lcaf_record() -> Record {
    let hop = |node| Hop {
        address: rloc(node).into(),
        lookup: false,
        probe: true,
        strict: false,
    };
    let position = Position {
        latitude: 3600,
        longitude: -3600,
        altitude: None,
    };
    let entry = RleEntry {
        address: rloc(1).into(),
        level: 0,
    };
    let list = Rloc::AfiList(vec![
        Rloc::Name("xtr".into()),
        Rloc::Position(position, Box::new(Rloc::Ip(rloc(1)))),
        Rloc::Elp(vec![hop(0), hop(1)]),
        Rloc::Rle(vec![entry]),
    ]);
    let mut record = record("10.0.2.0/24");
    record.locators[0].address = (&list).into();
    record
}
