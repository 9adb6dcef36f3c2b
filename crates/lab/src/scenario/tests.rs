use waypost_toml_file::Source;

use super::*;
use waypost_testbed::Result;

const MOVE: &str = "[[move]]\nkind = 'host'\n";

fn read(text: &str) -> Result<Scenario> {
    Scenario::read("test", &Source::from_bytes("test.toml", text.as_bytes())?)
}

#[test]
fn every_file_in_netns_is_built_in_and_valid() -> Result {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../netns"))?;
    assert_eq!(files.count(), BUILT_IN.len());
    for (name, _) in BUILT_IN {
        assert!(!load(name.as_ref())?.description.is_empty());
    }
    Ok(())
}

#[test]
fn values_are_read_as_people_type_them() -> Result {
    let scenario = read(
        "\u{feff}modes = 'SMR'\r\nfamily = 'IPv6'\r\n[links]\r\ndelay = '2.5 ms'\r\nloss = '1 %'\r\n\
         [[link]]\r\nnode = 'Map-Server'\r\ndelay = '10MS'\r\n\
         [[move]]\r\nkind = 'Make before break'\r\nrepetitions = '3'\r\n",
    )?;
    assert_eq!(scenario.modes, [Mode::Smr]);
    assert_eq!(scenario.family, Family::Ipv6);
    assert_eq!(scenario.moves[0].kind, Kind::MakeBeforeBreak);
    assert_eq!(scenario.moves[0].repetitions.0, 3);
    assert_eq!(scenario.path("home1", MAP_SERVER).as_micros(), 12_500);
    assert_eq!(scenario.link(MAP_SERVER).loss, 0.01);
    Ok(())
}

#[test]
fn each_mistake_gets_its_line() {
    for (text, line, words) in [
        ("[links]\ndelay = 5", 2, "with its unit"),
        ("[links]\n\ndealy = '5ms'", 3, "did you mean `delay`?"),
        ("[links]\nloss = 0.1", 2, "\"0%\" to \"100%\""),
        ("[faults]\ncontrol-loss = 'NaN%'", 2, "\"0%\" to \"100%\""),
        (
            "[links]\ndelay = '1ms'\njitter = '2ms'",
            3,
            "more than the delay",
        ),
        ("[sites]\nrouters = 251", 2, "from 1 to 250"),
        ("[sites]\nrouters = 2\nidle = 2", 3, "would send"),
        ("[sites]\nborders = 2", 2, "only 1 routers"),
        ("[[link]]\nnode = 'router2'", 2, "no such node"),
        (
            "[[link]]\nnode = 'home1'\n[[link]]\nnode = 'home1'",
            4,
            "already",
        ),
        (
            "\nmodes = ['pubsub', 'pubsbu']",
            2,
            "did you mean `pubsub`?",
        ),
        ("modes = []", 1, "empty"),
        ("[faults]\nfirst-map-server = 'dies'", 2, "map-servers = 2"),
        (
            "[[burst]]\nlength = '1s'\nmessages = 'notify'",
            3,
            "`map-notify`",
        ),
        (
            "\n[[move]]\nkind = 'rloc'\nhosts = 5",
            2,
            "only for the kinds",
        ),
        (
            "[[move]]\nkind = 'crowd-moves'\nhosts = 5",
            1,
            "more than `hosts`",
        ),
        ("[traffic]\ninterval = '0s'", 2, "from \"100us\""),
        ("[[move]]\nkind = 'jump'", 2, "`rloc`"),
    ] {
        let error = read(&format!("{text}\n{MOVE}")).unwrap_err().to_string();
        let placed = error.starts_with(&format!("test.toml, line {line}: "));
        assert!(placed && error.contains(words), "{text}: {error}");
    }
    let error = read("seed = 1").unwrap_err().to_string();
    assert!(error.contains("without a [[move]]"), "{error}");
}
