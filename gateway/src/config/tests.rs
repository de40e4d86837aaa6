//! The template and the manual agree with the parser, and errors point at their cause.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn parse(text: &str) -> Result<Config, Failure> {
    Config::parse(Path::new("etc/rekeyd.toml"), text)
}

/// The template with its defaults uncommented, and its examples too if asked.
fn uncommented(examples: bool) -> String {
    let previous = [""].into_iter().chain(TEMPLATE.lines());
    let lines = TEMPLATE.lines().zip(previous).map(|(line, previous)| {
        let wanted = line.contains(" = ") && (examples || !previous.ends_with("Example:"));
        if wanted {
            line.trim_start_matches("# ")
        } else {
            line
        }
    });
    lines.collect::<Vec<_>>().join("\n")
}

#[test]
fn template_shows_the_true_defaults_and_they_stay_on_loopback() {
    let (implied, spelled_out) = (
        parse(TEMPLATE).unwrap(),
        parse(&uncommented(false)).unwrap(),
    );
    assert_eq!(
        implied
            .origin
            .differences(&spelled_out.origin)
            .collect::<Vec<_>>(),
        [""; 0]
    );
    assert!(
        implied
            .listeners()
            .all(|(_, address)| address.ip().is_loopback())
    );
    assert!(implied.check_network().unwrap().is_loopback);
    assert_eq!(implied.state, Path::new("etc/state"));
}

#[test]
fn only_a_new_config_has_a_budget_and_more_lanes() {
    let shape = |settings: &Settings| (settings.addresses, settings.lane_slots, settings.pace);
    let mut expected = Settings::default();
    assert_eq!(
        (
            expected.addresses.lanes,
            expected.pace.member_bits_per_second
        ),
        (16, None)
    );
    assert_eq!(shape(&parse("").unwrap().engine), shape(&expected));
    expected.use_member_budget(1_100_000);
    assert_eq!(shape(&parse(TEMPLATE).unwrap().engine), shape(&expected));
}

#[test]
fn addresses_that_cannot_work_are_named() {
    for (address, ttl, cause) in [
        ("224.0.0.100", 1, Some("routing protocols")),
        ("ff01::1", 1, Some("one interface")),
        ("ff31::8000:0", 1, Some("one interface")),
        ("ff10::1", 1, Some("reserved")),
        ("ff12::1", 2, Some("one link")),
        ("ff12::1", 1, None),
        ("ff35::8000:0", 8, None),
        ("232.1.0.0", 8, None),
    ] {
        let config = parse(&format!("[multicast]\naddress = '{address}'\nttl = {ttl}")).unwrap();
        let error = config.check_scope().err().map(|error| error.to_string());
        assert_eq!(error.is_some(), cause.is_some(), "{address}");
        assert!(
            error
                .zip(cause)
                .is_none_or(|(error, cause)| error.contains(cause)),
            "{address}"
        );
    }
}

#[test]
fn every_setting_is_in_the_template_and_the_manual() {
    let manual = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/config.md");
    let manual = std::fs::read_to_string(manual).unwrap();
    let origin = parse(&uncommented(true)).unwrap().origin;
    for key in origin.keys().filter(|key| !key.starts_with("cluster.")) {
        assert!(
            !origin.describe(key, "").starts_with("etc/rekeyd.toml: "),
            "{key} is not in the template"
        );
        let row = manual
            .lines()
            .find(|line| line.starts_with(&format!("| `{key}` |")));
        assert_eq!(
            row.map(|row| row.contains("| yes |")),
            Some(reloads(key)),
            "the manual's row for {key}"
        );
    }
}

#[test]
fn errors_name_the_line_and_the_key() {
    for (text, message) in [
        (
            "[multicast]\nttl = 0",
            ":2: multicast.ttl: expected a whole number from 1 to 255, not 0",
        ),
        (
            "[multicast]\n\nttl = '4'",
            ":3: multicast.ttl: expected a whole number",
        ),
        (
            "[multicast]\nparity = nan",
            ":2: multicast.parity: expected a number from 0 to 1",
        ),
        (
            "[multicast]\nlanes = 3",
            ":2: multicast.lanes: must be a power of two",
        ),
        (
            "[multicast]\naddress = '10.0.0.1'",
            ":2: multicast.address: must be the first of",
        ),
        (
            "[multicast]\ntll = 1",
            ":2: unknown key \"multicast.tll\" (known: address,",
        ),
        (
            "[keys]\nttl = 1",
            ":2: unknown key \"keys.ttl\": it belongs under [multicast]",
        ),
        (
            "\n[enrollment]",
            ":2: unknown key \"enrollment\" (known: admin,",
        ),
        ("[[log]]", ":1: log must be a section"),
        (
            "[keys]\ngrace = 5",
            ":2: keys.grace: expected a time with its unit",
        ),
        (
            "[keys]\ngrace = '1ms'",
            ":2: keys.grace: must be from the activation delay",
        ),
        (
            "[log]\nlevel = 'info'\nlevel = 'warn'",
            ":3: not valid TOML: duplicate key",
        ),
        (
            "[enrolment]\nlisten = 'localhost'",
            ":2: enrolment.listen: \"localhost\" is not an IP address and a port",
        ),
        (
            "[admin]\nlisten = '0.0.0.0:7700'",
            ":2: admin.listen: 0.0.0.0:7700 is taken by enrolment.listen",
        ),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(
            error.starts_with(&format!("etc/rekeyd.toml{message}")),
            "{error}"
        );
    }
}

#[test]
fn credentials_never_name_the_wildcard_address() {
    let config = parse("enrolment.listen = '0.0.0.0:9'").unwrap();
    let addresses = config.advertised(&config.check_network().unwrap()).unwrap();
    assert_eq!(addresses.members, ["127.0.0.1:9"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 1000, ..ProptestConfig::default() })]

    #[test]
    fn any_value_is_taken_or_blamed_on_a_key(
        key in prop::sample::select(parse("").unwrap().origin.keys().collect::<Vec<_>>()),
        value in r#"-?[0-9]{1,21}|0x[0-9f]{1,17}|[0-9]e[0-9]{1,3}|inf|true|\[\]|\[1\]|\{\}|'[0-9]{1,20}(ns|s|d|y)'|'[a-f0-9é:.\[\]/]{0,12}'|'(255.255.255.255|ff02::1)'"#,
    ) {
        if let Err(error) = parse(&format!("{key} = {value}")) {
            let error = error.to_string();
            let blamed = error.strip_prefix("etc/rekeyd.toml").and_then(|rest| rest.split(": ").nth(1));
            prop_assert!(blamed.is_some_and(|blamed| blamed.contains('.') || blamed == "not valid TOML"), "{error}");
        }
    }
}
