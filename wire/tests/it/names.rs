//! The rules for names.

use rekey_wire::{GroupName, MemberName, NameError};

#[test]
fn names_that_people_use_are_kept_as_they_are() {
    let longest = "x".repeat(255);
    for name in [
        "a",
        "Meter 17",
        "zoë@example.org",
        "東京-3",
        "می\u{200c}خواهم",
        "<b>\"x\",;$(y)",
        &longest,
    ] {
        assert_eq!(MemberName::new(name).unwrap().as_str(), name);
        assert_eq!(MemberName::check_bytes(name.as_bytes()), Ok(name));
    }
    assert_ne!(MemberName::new("ann"), MemberName::new("Ann"));
}

#[test]
fn a_bad_member_name_is_refused_with_its_cause() {
    let cases = [
        ("", NameError::Empty),
        (
            &"é".repeat(128),
            NameError::TooLong {
                bytes: 256,
                limit: 255,
            },
        ),
        ("a\nb", NameError::Control('\n')),
        ("a\u{7f}", NameError::Control('\u{7f}')),
        ("a\u{85}b", NameError::Control('\u{85}')),
        ("a\u{2028}b", NameError::Control('\u{2028}')),
        ("gpj.\u{202e}exe", NameError::Control('\u{202e}')),
        ("\u{feff}a", NameError::Control('\u{feff}')),
        (" a", NameError::OuterSpace),
        ("a\u{a0}", NameError::OuterSpace),
        ("zoe\u{308}", NameError::NotNormalised),
    ];
    for (name, cause) in cases {
        assert_eq!(MemberName::check(name), Err(cause), "{name:?}");
    }
    assert_eq!(MemberName::check_bytes(b"caf\xe9"), Err(NameError::NotUtf8));
}

#[test]
fn both_spellings_of_an_accent_normalise_to_one_name() {
    assert_eq!(
        MemberName::normalised("zoe\u{308}").unwrap().as_str(),
        "zo\u{eb}"
    );
}

#[test]
fn a_group_name_is_safe_in_a_url() {
    assert!(GroupName::new("Feed_2.eu-west").is_ok());
    assert_eq!(GroupName::new("a/b"), Err(NameError::GroupCharacter('/')));
    assert_eq!(GroupName::new("é"), Err(NameError::GroupCharacter('é')));
    assert_eq!(GroupName::new(".."), Err(NameError::Dots));
    assert_eq!(
        GroupName::new(&"g".repeat(65)),
        Err(NameError::TooLong {
            bytes: 65,
            limit: 64
        })
    );
}
