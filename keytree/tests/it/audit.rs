//! The audit finds the known attacks and nothing else, and takes only possible traces.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rekey_keytree::audit::{Audit, Coalition, Trace};
use rekey_keytree::{Geometry, Scheme};

fn audit(scheme: Scheme, unit_height: u8, text: &str) -> Audit {
    let geometry = Geometry::new(unit_height, 2).unwrap();
    Audit::run(scheme, geometry, &Trace::parse(3, text).unwrap())
}

#[test]
fn the_known_attacks_leak_exactly_the_known_epochs() {
    let attacks: [(_, &[usize], &[usize]); 3] = [
        ("leave:3,join:5", &[1], &[]),
        ("leave:1,join:4,join:5", &[1, 2], &[1]),
        ("leave:1,join:3", &[1], &[1]),
    ];
    for (text, classic, malik) in attacks {
        for scheme in Scheme::ALL.into_iter().filter(|&s| s != Scheme::Gkmp) {
            let expected = match scheme {
                Scheme::OftClassic => classic,
                Scheme::OftMalik => malik,
                _ => &[],
            };
            for unit_height in [1, 2, 15] {
                let audit = audit(scheme, unit_height, text);
                assert_eq!(
                    audit.leaked_epochs(Coalition::Outsiders),
                    expected,
                    "{scheme} {text}"
                );
                let explained: Vec<_> = (0..5).filter(|&e| audit.explain(e).is_some()).collect();
                assert_eq!(explained, expected, "{scheme} {text}");
            }
        }
    }
}

#[test]
fn a_gkmp_leaver_keeps_every_later_key_and_a_joiner_gets_no_earlier_one() {
    let text = format!("join:2,leave:1{}", ",rotate".repeat(150));
    let audit = audit(Scheme::Gkmp, 15, &text);
    assert_eq!(
        audit.leaked_epochs(Coalition::Leavers),
        Vec::from_iter(2..=152)
    );
    assert_eq!(audit.leaked_epochs(Coalition::Joiners), [0; 0]);
}

#[test]
fn an_impossible_trace_names_the_step_and_the_cause() {
    for (text, error) in [
        ("", "step 1 (\"\"): expected join:SLOT"),
        ("leave:1,,join:1", "step 2 (\"\"): expected"),
        ("leave:1,evict:2", "step 2 (\"evict:2\"): expected"),
        ("rotate+leave:1", "step 1 (\"rotate+leave:1\"): expected"),
        (
            "join:0",
            "step 1 (\"join:0\"): a slot is a number from 1 to 8",
        ),
        (
            "rotate,join:9",
            "step 2 (\"join:9\"): a slot is a number from 1 to 8",
        ),
        (
            "leave:2,rotate,leave:2",
            "step 3 (\"leave:2\"): slot 2 has been vacant since step 1",
        ),
        (
            "leave:2,replace:2",
            "step 2 (\"replace:2\"): slot 2 has been vacant",
        ),
        (
            "join:2,join:2",
            "step 2 (\"join:2\"): slot 2 has been occupied since step 1",
        ),
        (
            "leave:2+join:2",
            "step 1 (\"leave:2+join:2\"): slot 2 is named twice",
        ),
        (
            &"rotate,".repeat(5000),
            "step 4097 (\"rotate\"): a trace of height 3 has at most 4096",
        ),
    ] {
        let message = Trace::parse(3, text).unwrap_err().to_string();
        assert!(message.starts_with(error), "{message}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_text_is_refused_or_audited(
        height in 0u8..3,
        text in "((join|leave|replace):[0-4][,+]|rotate,){0,4}(join:1|leave:2|\\PC{0,3})",
    ) {
        if let Ok(trace) = Trace::parse(height, &text) {
            for scheme in Scheme::ALL {
                let audit = Audit::run(scheme, Geometry::default(), &trace);
                let leaked = audit.leaked_epochs(Coalition::Outsiders);
                prop_assert!(leaked.is_empty() || scheme.served().is_err());
            }
        }
    }
}
