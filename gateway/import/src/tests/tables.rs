//! CSV and JSON.

use super::*;

const BOTH: [&str; 2] = ["m-001", "m-002"];

#[test]
fn code_page_matters_only_in_the_names() {
    assert_eq!(
        names(
            b"St\xe4tte;serial\r\nK\xf6ln;m-001\r\nOslo;m-002\r\n",
            SERIAL
        ),
        BOTH
    );
    let accented = b"site;serial\nOslo;m-001\nK\xf6ln;Zo\xeb\n";
    assert_refused(accented, SERIAL, 3, "--encoding windows-1252");
    // These two bytes are also UTF-8, which the rest of the file is not.
    assert_refused(b"site;serial\nK\xf6ln;\xc3\xa9\n", SERIAL, 2, "--encoding");
    assert_refused(
        b"Z\xe4hler;site\nm-001;a\n",
        under("Zähler"),
        1,
        "--encoding",
    );
    assert_refused(b"a|serial|b\n\x83|x|m-001|y\n", SERIAL, 2, "this row 4");

    let named = |label: &str, options| Options {
        encoding: label.parse().ok(),
        ..options
    };
    assert_eq!(
        names(accented, named("windows-1252", SERIAL)),
        ["m-001", "Zoë"]
    );
    assert_eq!(
        names(b"\x93\x8c\x8b\x9e\n", named("shift_jis", LIST)),
        ["東京"]
    );
    assert_eq!(names("\u{feff}Zoë\n", named("latin1", LIST)), ["Zoë"]);
    assert_refused("Zoë\n", named("latin1", LIST), 1, "wrong encoding");
    assert_refused(b"a\n\x93\n", named("shift_jis", LIST), 2, "wrong encoding");
}

#[test]
fn other_columns_may_look_like_totals_and_comments() {
    for text in [
        "site,serial\n#1,m-001\nTotal,m-002\n",
        "site,serial\nOslo,m-001\n#2,m-002\n",
        "channel,serial\n#ops,m-001\n#dev,m-002\n",
        "site,serial\n#N/A,m-001\nOslo,m-002\n",
        "#TYPE Selected.Meter\n\"Site\",\"Serial\"\n\"a\",\"m-001\"\n\"b\",\"m-002\"\n",
    ] {
        assert_eq!(names(text, SERIAL), BOTH, "{text}");
    }
    assert_eq!(
        names("site,serial\nShell,1001\nTotal,1002\n", SERIAL),
        ["1001", "1002"]
    );
}

#[test]
fn totals_and_rows_that_were_commented_out_are_refused() {
    for (text, line, words) in [
        ("site,serial\na,m-001\nTotal,1\n", 3, "totals"),
        (
            "site,serial\na,m-001\nSubtotal,1 meter\nb,m-002\n",
            3,
            "totals",
        ),
        ("site,serial\na,1001\nb,1002\nTotal,2003\n", 4, "totals"),
        ("site,serial\na,1\nb,5\nTotal,2\n", 4, "totals"),
        ("site,serial\n#Oslo,m-001\nRome,m-002\n", 2, "comment"),
        ("no,serial\n#1,m-001\n2,m-002\n", 2, "comment"),
        ("serial,site\n#1,Oslo\n", 2, "comment"),
        (
            "serial,site\nm-001,Oslo\nExported on 2024-03-01,\n",
            3,
            "a tool printed",
        ),
    ] {
        assert_refused(text, SERIAL, line, words);
    }
}

#[test]
fn table_without_a_header_is_read_by_the_number_of_a_column() {
    for text in [
        "Oslo,m-001\nRome,m-002\n",
        "Oslo|m-001|x\n\nRome|m-002|y\n",
        "1,5;m-001\n2;m-002\n",
        "sep=;\n1,5;m-001\n2,5;m-002\n",
        "\"a;b\"\tm-001\nc\tm-002\n",
    ] {
        assert_eq!(names(text, numbered(2)), BOTH, "{text}");
    }
    assert_eq!(names("m-001\nm-002\n", numbered(1)), BOTH);
    for (text, line, words) in [
        ("site,serial\nOslo,m-001\n", 1, "a header"),
        ("1,5;m-001\n2,5;m-002\n", 1, "sep=;"),
        ("Oslo,m-001\nRome, Italy,m-002\n", 2, "this row 3"),
        ("Oslo,m-001,x\nm-002,y\n", 2, "this row 2"),
        ("m-001\n", 1, "no column 2"),
    ] {
        assert_refused(text, numbered(2), line, words);
    }
    assert_refused("Oslo,m-001\n", LIST, 1, "--column-number");
    assert_refused("Oslo,m-001\n", under("2"), 1, "--column-number");
}

#[test]
fn row_with_too_many_cells_is_refused_where_it_passes_the_limit() {
    let row = |cells| ",".repeat(cells - 1);
    let widest = format!("serial{0}\nm-001{0}\n", row(rows::MAX_CELLS));
    assert_eq!(names(widest, SERIAL), ["m-001"]);
    let commas = row(rows::MAX_CELLS + 1);
    for (text, options, line) in [
        (format!("serial,site\nm-001,a\n{commas}\n"), SERIAL, 3),
        (commas.clone(), SERIAL, 1),
        (commas, numbered(1), 1),
    ] {
        assert_refused(text, options, line, "more than 65536 cells");
    }
}

#[test]
fn json_gives_its_strings_or_one_key_of_its_objects() {
    assert_eq!(names("[\"m-001\",\"m-002\"]", LIST), BOTH);
    assert_eq!(
        names("[\n  89470123456789012345,\n  7\n]", LIST),
        ["89470123456789012345", "7"]
    );
    for text in [
        "[{\"site\":null,\"serial\":\"m-001\"},\n{\"serial\":\"m-\\u0030\\u00302\",\"x\":[{}]}]",
        "{\"Serial\": \"m-001\"}\n{\"Serial\": \"m-002\"}\n",
    ] {
        assert_eq!(names(text, SERIAL), BOTH);
        assert_refused(text, LIST, 1, "--column");
    }
    for (text, options, line, words) in [
        ("[\"m-001\",\nnull]", LIST, 2, "neither a string"),
        ("[\"m-001\",\n1.5e14]", LIST, 2, "neither a string"),
        ("[\"m-001\",\n\"m-0", LIST, 2, "not whole JSON"),
        (
            "[{\"serial\":\"a\"},\n{\"site\":\"b\"}]",
            SERIAL,
            2,
            "no key \"serial\"",
        ),
        (
            "{\"serial\":\"a\",\"serial\":\"b\"}",
            SERIAL,
            1,
            "more than one",
        ),
        (
            "{\"items\":[{\"serial\":\"a\"}]}",
            SERIAL,
            1,
            "it has \"items\"",
        ),
    ] {
        assert_refused(text, options, line, words);
    }
}
