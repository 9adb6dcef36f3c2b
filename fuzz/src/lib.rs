//! The keys, routers and input format that the fuzz targets share with their seeds.

use std::net::IpAddr;
use std::path::Path;

use waypost_config::Config;
use waypost_control::{Input, LocalRloc, Router, Settings};
use waypost_time::Moment;
use waypost_toml_file::Source;
use waypost_wire::*;

pub const NONCE: Nonce = Nonce(1);

/// Node 0 has a pre-shared PubSubKey, node 1 uses LISP-SEC, and node 2 is their Map-Server.
pub const CONFIGURATIONS: [&str; 3] = [
    r#"roles = ["itr", "etr"]
    eid-space = ["10.0.0.0/16"]
    rloc = [{ address = "192.0.2.1" }]
    database = [{ prefix = "10.0.1.0/24" }]
    dynamic-eid = [{ prefix = "10.0.9.0/24", interface = "lan" }]
    subscribe = [{ prefix = "10.0.0.0/16" }]
    map-server = [{ address = "192.0.2.3", key = { secret = "site" } }]
    map-resolver = [{ address = "192.0.2.3", pubsub-key = { secret = "pubsub" } }]"#,
    r#"roles = ["itr", "etr"]
    eid-space = ["10.0.0.0/16"]
    rloc = [{ address = "192.0.2.2" }]
    database = [{ prefix = "10.0.2.0/24" }]
    map-server = [{ address = "192.0.2.3", key = { secret = "site" }, proxy-reply = false }]
    map-resolver = [{ address = "192.0.2.3", lisp-sec-key = { secret = "site" } }]"#,
    r#"roles = ["map-server"]
    site = [{ name = "all", prefixes = ["10.0.0.0/16", "fd00::/32"], key = { secret = "site" } }]
    [[subscriber]]
    rlocs = ["192.0.2.0/24"]
    pubsub-key = { secret = "pubsub" }
    lisp-sec-key = { secret = "site" }"#,
];

/// Node 0 is behind a NAT, and node 1 is its Map-Server and relay.
pub const NAT_CONFIGURATIONS: [&str; 2] = [
    r#"roles = ["itr", "etr"]
    eid-space = ["10.0.0.0/16"]
    rloc = [{ address = "192.0.2.1" }]
    database = [{ prefix = "10.0.1.0/24" }]
    subscribe = [{ prefix = "10.0.0.0/16" }]
    map-server = [{ address = "192.0.2.2", key = { secret = "laptop" } }]
    map-resolver = [{ address = "192.0.2.2", pubsub-key = { secret = "pubsub" } }]
    nat = { traversal = true }"#,
    r#"roles = ["map-server", "rtr"]
    rloc = [{ address = "192.0.2.2" }]
    nat-relay = [{ address = "192.0.2.2" }]
    map-resolver = [{ address = "192.0.2.2" }]
    site = [{ name = "all", prefixes = ["10.0.0.0/16"], key = { secret = "laptop" } }]
    subscriber = [{ rlocs = ["0.0.0.0/0"], pubsub-key = { secret = "pubsub" } }]"#,
];

pub fn settings(configuration: &str) -> Settings {
    let source = Source::from_bytes("node.toml", configuration.as_bytes()).unwrap();
    Config::parse(&source, Path::new("")).unwrap().control
}

pub fn rloc(node: usize) -> IpAddr {
    [192, 0, 2, node as u8 + 1].into()
}

pub fn identity(node: usize) -> Identity {
    Identity {
        xtr_id: XtrId([node as u8; 16]),
        site_id: SiteId(1),
    }
}

pub fn start_router(
    settings: Settings,
    node: usize,
    stored: &[(Vec<u8>, Vec<u8>)],
    now: Moment,
) -> Router {
    let mut router = Router::new(settings, identity(node), stored, [node as u8; 32], now)
        .expect("a router reads what it stored");
    router.handle(
        now,
        Input::Rlocs(vec![LocalRloc {
            address: rloc(node),
            priority: 1,
            weight: 100,
        }]),
    );
    router
}

pub fn site_key() -> Key {
    Key::new(0, Algorithm::HmacSha256, b"site")
}

pub fn pubsub_key() -> Key {
    Key::new(0, Algorithm::HmacSha256, b"pubsub")
}

pub fn itr_otk() -> Otk {
    Otk::new([7; 16])
}

pub fn prefix(text: &str) -> EidPrefix {
    text.parse().unwrap()
}

pub fn record(text: &str) -> Record {
    Record::positive(prefix(text), vec![Locator::new(rloc(1), 1, 100)], 10)
}

/// The only Map-Reply that was ever signed under [`itr_otk`].
pub fn protected_reply() -> Vec<u8> {
    let reply = MapReply {
        nonce: NONCE,
        records: vec![record("10.0.2.0/24")],
        ..MapReply::default()
    };
    let request = EcmSecurity::request(&itr_otk(), NONCE, &site_key());
    reply.encode_as_proxy(&request, &itr_otk(), &[prefix("10.0.2.0/24")], false)
}

/// Encodes a message again, signing it with `key` if it is of a kind that is signed.
pub fn reencode(message: &Message, key: &Key) -> Vec<u8> {
    match message {
        Message::Request(request) => request.encode(),
        Message::Reply(reply) => reply.encode(),
        Message::Register(register, auth) => register.encode(key, auth.mac_length()),
        Message::Notify(notify, auth) => notify.encode(key, auth.mac_length()),
        Message::NotifyAck(ack, auth) => ack.encode_ack(key, auth.mac_length()),
        Message::Ecm(ecm) => ecm.encode(),
    }
}

/// One step of a `state_machines` script: a byte for the action and node, a length, and the bytes.
pub struct Step<'a> {
    /// 0 to 15.
    pub action: u8,
    pub node: usize,
    pub bytes: &'a [u8],
}

impl<'a> Step<'a> {
    pub fn parse(mut script: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let (&[what, length], rest) = script.split_first_chunk()?;
            let (bytes, rest) = rest.split_at(rest.len().min(length.into()));
            script = rest;
            Some(Self {
                action: what & 0xf,
                node: usize::from(what >> 4) % 3,
                bytes,
            })
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        [
            &[(self.node as u8) << 4 | self.action, self.bytes.len() as u8],
            self.bytes,
        ]
        .concat()
    }
}
