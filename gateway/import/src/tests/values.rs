//! Headers and stand-ins are not taken for names, and names that resemble them still are.

use super::*;

fn list(names: &[&str]) -> String {
    names.join("\n")
}

#[test]
fn header_that_was_not_announced_is_refused() {
    for header in [
        "serial",
        "Serial Number",
        "IMEI",
        "SERIAL_NO",
        "S/N",
        "deviceId",
        "MAC Address",
        "ICCID",
        "SamAccountName",
        "Zählernummer",
        "Meter",
        "Tracker ID",
        "?column?",
        "E-Mail",
    ] {
        let text = list(&[header, "m-001", "m-002"]);
        assert_refused(&text, LIST, 1, &format!("pass --column {header:?}"));
        assert_eq!(names(&text, under(header)), ["m-001", "m-002"]);
    }
    assert_refused("Compteur\n1001\n1002\n", LIST, 1, "a header");
    assert_refused("Meters of May\nserial\nm-001\n", LIST, 2, "a header");
}

#[test]
fn first_name_that_is_unlike_the_rest_is_read_with_a_warning() {
    let warnings = |text: &str| read(text.into(), &LIST).unwrap().warnings;
    assert!(
        warnings("hub\nm-001\nm-002\n")[0]
            .cause
            .starts_with("\"hub\" is unlike")
    );
    assert_eq!(warnings("hub\nspare\nm-002\n"), []);
}

#[test]
fn rows_of_a_table_are_not_taken_for_names() {
    for (text, words) in [
        ("serial|site\nm-001|a\n", "a row of a table"),
        ("m-001|a\nm-002|b\n", "a row of a table"),
        (" m-001 | a\n", "a row of a table"),
        ("NAME    STATUS\nm-001   Ready\n", "set apart by spaces"),
        ("\"m-001\" \"Oslo\"\n", "quotes"),
        ("Name : m-001\n\nName : m-002\n", "a field of a record"),
        ("serial = m-001\n\nserial = m-002\n", "a field of a record"),
        ("uid: alice\nuid: bob\n", "a field of a record"),
    ] {
        assert_refused(text, LIST, 1, words);
    }
}

#[test]
fn stand_in_for_a_name_is_refused_unless_it_is_allowed() {
    for (words, values) in [
        (
            "missing value",
            &[
                "NULL",
                "null",
                "\\N",
                "(null)",
                "NaN",
                "None",
                "<NA>",
                "N/A",
                "(blank)",
                "undefined",
            ][..],
        ),
        (
            "spreadsheet's error",
            &[
                "#N/A",
                "#REF!",
                "#NAME?",
                "#DIV/0!",
                "#SPILL!",
                "#NV",
                "#WERT!",
                "#¡VALOR!",
                "Err:502",
            ],
        ),
        ("truth value", &["FALSE", "True"]),
        (
            "rounded",
            &[
                "1.23E+14",
                "1,23E+14",
                "1.23e+14",
                "3E+14",
                "1.23E14",
                "8947012345678900000",
            ],
        ),
        (
            "formatted as a number",
            &["1001.0", "1,234,567", "12\u{a0}345"],
        ),
        (
            "date",
            &[
                "1-Mar",
                "Mar-01",
                "01-Mar-24",
                "3/1/2024",
                "01.03.2024",
                "2024-03-01",
                "2024-03-01 00:00:00",
            ],
        ),
        ("cut short", &["########", "meter-00...", "meter-00…"]),
        ("formula", &["=A2", "=VLOOKUP(A2)"]),
        ("mark for text", &["'00123"]),
        (
            "script",
            &[
                "System.Object[]",
                "[object Object]",
                "@{Name=m-002}",
                "b'm-002'",
                "('m-002',)",
            ],
        ),
        ("unusual quotes", &["'m-002'", "`m-002`", "“m-002”"]),
        (
            "markup",
            &["<td>m-002</td>", "**m-002**", "[m-002](http://x)"],
        ),
        ("bullet", &["- m-002", "• m-002", "2. m-002"]),
        ("no letter or digit", &["-", "?", "—", "..."]),
        ("wrong encoding", &["ZoÃ«", "Zo\u{fffd}"]),
        ("total", &["Grand Total", "Total: 2"]),
    ] {
        for &value in values {
            let allowed = [MemberName::new(value).unwrap()];
            let json = serde_json::to_string_pretty(&["m-001", value]).unwrap();
            for (text, options) in [
                (format!("m-000\nm-001\n\"{value}\"\n"), LIST),
                (format!("site,serial\na,m-001\nb,\"{value}\"\n"), SERIAL),
                (json, LIST),
            ] {
                assert_refused(&text, options, 3, words);
                for options in [
                    Options {
                        allowed: &allowed,
                        ..options
                    },
                    Options {
                        verbatim: options.column.is_some(),
                        ..options
                    },
                ] {
                    if options.verbatim || !options.allowed.is_empty() {
                        assert_eq!(names(&text, options).last().unwrap(), value);
                    }
                }
            }
            assert_eq!(
                parse(list(&["m-001", "m-000", value]).as_bytes(), LIST).ok(),
                None,
                "{value}"
            );
        }
    }
}

#[test]
fn allowing_one_name_leaves_the_other_checks_on() {
    let allowed = ["serial", "Doe, J"].map(|name| MemberName::new(name).unwrap());
    let options = Options {
        allowed: &allowed,
        ..LIST
    };
    assert_eq!(names("serial\nDoe, J\n", options), ["serial", "Doe, J"]);
    assert_refused("serial\nNULL\n", options, 2, "--allow");
}

#[test]
fn real_names_that_resemble_something_else_are_read() {
    for wanted in [
        &["auth0|5f7c8ec7", "google-oauth2|1034"][..],
        &["a|b", "alice", "bob"],
        &["client", "server", "gateway", "mac"],
        &[
            "mail-server",
            "host-a",
            "user1",
            "device-7",
            "name@example.org",
        ],
        &[
            "Nan",
            "Null",
            "Na",
            "O'Brien",
            "'t Hooft",
            "Ana María",
            "J. Doe",
            "Ängel",
            "José",
            "🙂",
        ],
        &[
            "1e10",
            "12e34",
            "0",
            "007",
            "1.2",
            "192.168.100.200",
            "356938035643809",
        ],
        &[
            "00:1a:2b:3c:4d:5e",
            "2001:db8::1",
            "CN=alice",
            "urn:dev:1",
            "+4791234567",
            "-x",
        ],
        &[
            "{3f2504e0-4f89-11d3-9a0c-0305e82c3301}",
            "[2001:db8::1]",
            "Alice <a@example.org>",
        ],
        &[
            "[2001:db8::1]",
            "DOMAIN\\alice",
            "PC-01$",
            "mar-01",
            "DEC-01",
            "Pump (north)",
        ],
        &["2024-03-01", "2024-03-57"],
        &["Mar-01", "Osl-01"],
        &["1.0", "1.1"],
        &["8947012345678900000", "8947012345678900001"],
    ] {
        assert_eq!(names(list(wanted), LIST), wanted);
        assert_eq!(
            names(format!("serial,site\n{},a\n", wanted.join(",a\n")), SERIAL),
            wanted
        );
    }
}

#[test]
fn file_without_names_is_read_only_when_that_is_asked_for() {
    for (text, options) in [
        ("", LIST),
        ("\n", SERIAL),
        ("[]", LIST),
        ("site,serial\n", SERIAL),
        (" serial \n--------\n(0 rows)\n", SERIAL),
    ] {
        assert_refused(text, options, 1, "no names");
        assert!(
            names(
                text,
                Options {
                    may_be_empty: true,
                    ..options
                }
            )
            .is_empty()
        );
    }
}
