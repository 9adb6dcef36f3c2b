use std::time::Duration;

use waypost_wire::{Algorithm, InstanceId, Key, XtrId};

use super::*;

/// Lines 1 to 12.
const XTR: &str = r#"roles = ["itr", "etr"]
eid-space = ["10.0.0.0/16"]
[[rloc]]
interface = "wan"
[[database]]
prefix = "10.0.1.0/24"
[[map-server]]
address = "192.0.2.100"
key = { secret = "hunter2" }
[[map-resolver]]
address = "192.0.2.100"
pubsub-key = { secret = "hunter2" }
"#;

fn parse_in(directory: &Path, text: &str) -> Result<Config, String> {
    let source = Source::from_bytes("test.toml", text.as_bytes()).unwrap();
    Config::parse(&source, directory).map_err(|error| error.to_string())
}

fn parse(text: &str) -> Result<Config, String> {
    parse_in(Path::new("/nonexistent"), text)
}

fn with(extra: &str) -> String {
    format!("{XTR}{extra}")
}

#[track_caller]
fn assert_refused(text: &str, line: usize, words: &str) {
    let error = parse(text).expect_err(text);
    assert!(
        error.contains(&format!(", line {line}:")) && error.contains(words),
        "{error}"
    );
    assert!(
        error.contains("\n  fix: ") && !error.contains("hunter"),
        "{error}"
    );
}

#[test]
fn a_short_file_gets_working_defaults() {
    let config = parse(XTR).unwrap();
    let registrar = &config.control.etr.unwrap().map_servers[0];
    assert_eq!(
        registrar.keys,
        [Key::new(0, Algorithm::HmacSha256, b"hunter2")]
    );
    assert!(registrar.proxy_reply && config.control.itr.unwrap().resolvers[0].subscribes());
    let [instance] = &config.host.instances[..] else {
        panic!("one instance")
    };
    assert_eq!(
        (instance.device.as_str(), &instance.tenant),
        ("lisp0", &None)
    );
    assert_eq!(
        instance.eid_space,
        ["10.0.0.0/16".parse::<ipnet::IpNet>().unwrap()]
    );
    assert_eq!(config.datapath.mark, config.host.table);
}

#[test]
fn spellings_of_one_thing_mean_the_same() {
    let same = |a: &str, b: &str| assert_eq!(parse(a).unwrap(), parse(b).unwrap());
    same(XTR, &XTR.replace(r#"["itr", "etr"]"#, r#"["ETR", " Itr"]"#));
    same(XTR, &XTR.replace(r#"["10.0.0.0/16"]"#, r#""10.0.0.0/16""#));
    same(
        XTR,
        &XTR.replace("{ secret", r#"{ algorithm = "HMAC-SHA-256", secret"#),
    );
    same(
        XTR,
        &XTR.replace("[[rloc]]", "[rloc]").replace(".100", ".100/32"),
    );
    same(
        &XTR.replace("10.0.1.0/24", "10.0.1.1/32"),
        &XTR.replace("10.0.1.0/24", "10.0.1.1"),
    );
    same(
        &XTR.replace("10.0.1.0/24\"", "10.0.1.0/24\"\ninstance-id = 7"),
        &XTR.replace("10.0.1.0", "[7]10.0.1.0"),
    );
    for id in [
        "00:01:02:03:04:05:06:07:08:09:0A:0B:0C:0D:0E:0F",
        "00010203-0405-0607-0809-0a0b0c0d0e0f",
    ] {
        let config = parse(&format!("xtr-id = \"{id}\"\n{XTR}")).unwrap();
        assert_eq!(
            config.daemon.xtr_id,
            Some(XtrId(std::array::from_fn(|byte| byte as u8)))
        );
    }
}

#[test]
fn a_wrong_value_gets_its_line_and_fix() {
    for (from, to, line, words) in [
        (
            "10.0.1.0/24",
            "10.0.1.5/24",
            6,
            "write 10.0.1.0/24 for the network, or 10.0.1.5/32",
        ),
        (
            "10.0.0.0/16",
            "10.0.0.0/33",
            2,
            "not an address or a prefix",
        ),
        ("10.0.1.0/24", "[16777216]10.0.1.0/24", 6, "too large"),
        ("\"etr\"", "\"ert\"", 1, "takes itr, etr"),
        (
            "\nkey =",
            "\nauthentication-key =",
            9,
            "did you mean `key`?",
        ),
        (
            "1.0/24\"",
            "1.0/24\"\npriority = 1",
            7,
            "move it to [[rloc]]",
        ),
        ("1.0/24\"", "1.0/24\"\nttl = 1440", 7, "ttl = \"15m\""),
        ("\"etr\"", "\"xTR\"", 1, "write both"),
        ("192.0.2.100", "192.0.2.100:4342", 11, "no port"),
        ("192.0.2.100", "192.0.2.300", 11, "a host name or"),
        ("192.0.2.100", "0.0.0.0", 11, "unicast"),
        ("\"wan\"", "\"a-name-that-is-too-long\"", 4, "15 characters"),
        ("\"wan\"", "\"wan\"\nweight = 256", 5, "from 0 to 255"),
        (
            "\"wan\"",
            "\"wan\"\naddress = \"192.0.2.1\"",
            3,
            "exactly one",
        ),
        (
            "1.0/24\"",
            "1.0/24\"\nttl = \"90s\"",
            7,
            "whole number of minutes",
        ),
        ("1.0/24\"", "1.0/24\"\nttl = 60", 7, "with its unit"),
    ] {
        assert_refused(&XTR.replace(from, to), line, words);
    }
    assert_refused(
        &with("[[database]]\nprefix = \"10.0.1.0/24\""),
        14,
        "given twice",
    );
    assert_refused(
        &with("[map-cache]\nrequest-interval = \"0s\""),
        14,
        "between 1ms",
    );
}

#[test]
fn an_unknown_key_is_named_with_what_was_probably_meant() {
    assert_refused(
        &XTR.replace("eid-space", "eid_space"),
        2,
        "did you mean `eid-space`?",
    );
    assert_refused(&XTR.replace("prefix", "prefx"), 6, "did you mean `prefix`?");
    assert_refused(
        &XTR.replace("[[rloc]]", "[[rlocs]]"),
        3,
        "did you mean `rloc`?",
    );
    assert_refused(
        &XTR.replace("pubsub-key", "key"),
        12,
        "did you mean `pubsub-key`?",
    );
    assert_refused(
        &with("state-dir = \"/tmp\""),
        13,
        "above the first [header]",
    );
}

#[test]
fn a_key_with_no_effect_is_refused() {
    assert_refused(
        &XTR.replace(", \"etr\"", ""),
        5,
        "`database` has no effect without \"etr\"",
    );
    assert_refused(
        &with("[[site]]\nname = \"a\""),
        13,
        "without \"map-server\"",
    );
    assert_refused("roles = [\"map-server\"]\nsite-id = 1", 2, "no effect");
    assert_refused(&with("initial-nonce = 1"), 13, "accept-unsolicited");
    let keyless = XTR.replace("pubsub-key", "# pubsub-key");
    assert_refused(
        &format!("{keyless}[[subscribe]]\nprefix = \"10.0.0.0/8\""),
        13,
        "`pubsub-key`",
    );
}

#[test]
fn a_role_with_nothing_to_work_with_is_refused() {
    assert_refused("", 1, "`roles` is missing");
    assert_refused("roles = [\"itr\"]", 1, "[[rloc]]");
    assert_refused(&XTR.replace("\"etr\"", "\"etr\", \"petr\""), 1, "[proxy]");
    let anyone = "roles = [\"map-server\"]\n[[subscriber]]\npubsub-key = { secret = \"hunter2\" }";
    assert_refused(anyone, 2, "who may subscribe");
    assert_refused(&format!("{anyone}\nrlocs = []"), 4, "empty");
}

#[test]
fn no_mistake_around_a_secret_shows_it() {
    for key in [
        r#"key = "hunter2""#,
        r#"key = { secret = "hunter2", algorithm = "md5" }"#,
        r#"key = { secret = "a", algorithm = "hunter2" }"#,
        r#"key = { secret = "hunter2", id = 256 }"#,
        r#"key = { secret = ["hunter2"] }"#,
        r#"key = { sercet = "hunter2" }"#,
        r#"key = { password = "hunter2" }"#,
        r#"key = { hunter2 = true }"#,
        r#"key = { secret-file = "hunter2" }"#,
        r#"key = { secret = "hunter2", secret-file = "a" }"#,
        r#"key = { secret = hunter2 }"#,
        r#"key = [{ secret = "hunter2" }, "hunter2"]"#,
        r#"key.secret = { a = "hunter2" }"#,
    ] {
        assert_refused(
            &XTR.replacen(r#"key = { secret = "hunter2" }"#, key, 1),
            9,
            "",
        );
    }
    assert_refused(
        &with("password = \"hunter2\" # hunter2"),
        13,
        "unknown key `password`",
    );
    assert!(!format!("{:?}", parse(XTR).unwrap()).contains("hunter"));
}

/// Deletes each character in turn, which gives most of the ways to break a line.
#[test]
fn no_slip_of_one_character_shows_a_secret() {
    let errors: Vec<_> = (0..XTR.len())
        .filter_map(|at| parse(&format!("{}{}", &XTR[..at], &XTR[at + 1..])).err())
        .collect();
    assert!(errors.len() > XTR.len() / 2);
    for error in errors {
        assert!(
            error.contains(", line ") && !error.contains("hunter"),
            "{error}"
        );
    }
}

#[test]
fn a_secret_file_is_found_beside_the_configuration_and_loses_only_its_line_ending() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("site.key"), "\u{feff} clé \r\n").unwrap();
    let keys = r#"key = [{ secret-file = "site.key", id = 1 }, { secret = "old" }]"#;
    let text = XTR.replacen(r#"key = { secret = "hunter2" }"#, keys, 1);
    let etr = parse_in(directory.path(), &text)
        .unwrap()
        .control
        .etr
        .unwrap();
    let key = |id, secret: &str| Key::new(id, Algorithm::HmacSha256, secret.as_bytes());
    assert_eq!(etr.map_servers[0].keys, [key(1, " clé "), key(0, "old")]);
}

#[test]
fn one_smr_interval_serves_both_roles() {
    let control = parse(&with("[smr]\ninterval = \"0s\"")).unwrap().control;
    assert_eq!(
        [
            control.itr.unwrap().smr_interval,
            control.etr.unwrap().smr_interval
        ],
        [Duration::ZERO; 2]
    );
}

#[test]
fn a_lone_instance_id_shares_the_hosts_routing_and_several_become_tenants() {
    let one = XTR.replace("10.0.1.0", "[7]10.0.1.0");
    let instances = parse(&one).unwrap().host.instances;
    assert!(matches!(&instances[..], [only] if only.id == InstanceId(7) && only.tenant.is_none()));

    let two = format!("{one}[[database]]\nprefix = \"[8]10.0.1.0/24\"\ninterface = \"blue\"");
    let host = parse(&two).unwrap().host;
    assert_eq!(host.tenants().count(), 2);
    assert_eq!(host.tenant_of("blue").unwrap().table, 100_008);
}

#[test]
fn tenants_share_nothing() {
    let red = "[[instance]]\nid = 1\ninterfaces = [\"red\"]\n[[instance]]\n";
    assert_refused(
        &with(&format!("{red}id = 1")),
        17,
        "instance 1 is given twice",
    );
    assert_refused(
        &with(&format!("{red}id = 2\ninterfaces = [\"red\"]")),
        18,
        "interface red",
    );
    assert_refused(
        &with(&format!("{red}id = 2\ntable = 100001")),
        18,
        "table 100001",
    );
    assert_refused(
        &with(&format!("{red}id = 2\ntable = 254")),
        18,
        "the kernel's",
    );
}

#[test]
fn the_files_in_the_migration_guide_are_valid() {
    let blocks = include_str!("../../../docs/guides/migrating.md").split("```");
    let files: Vec<_> = blocks
        .filter_map(|block| block.strip_prefix("toml"))
        .collect();
    assert!(files.len() >= 2);
    for file in files {
        parse(file).unwrap_or_else(|error| panic!("{error}"));
    }
}

#[test]
fn the_example_files_are_valid() {
    let examples =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples")).unwrap();
    let paths = examples.map(|entry| entry.unwrap().path());
    let files: Vec<_> = paths
        .filter(|path| path.extension().is_some_and(|end| end == "toml"))
        .collect();
    assert!(files.len() >= 5);
    for path in files {
        Config::load(&path).unwrap_or_else(|error| panic!("{error}"));
    }
}
