//! What database shells and other tools print.

use super::*;

const BOTH: [&str; 2] = ["m-001", "m-002"];

#[test]
fn printed_table_of_one_column_needs_no_flag() {
    for (tool, text) in [
        (
            "PowerShell",
            "\r\nSerial\r\n------\r\nm-001 \r\nm-002 \r\n\r\n\r\n",
        ),
        (
            "psql",
            "Timing is on.\n serial \n--------\n m-001\n m-002\n(2 rows)\n\nTime: 0.4 ms\n",
        ),
        (
            "psql in German",
            " serial \n────────\n m-001\n m-002\n(2 Zeilen)\n",
        ),
        (
            "mysql",
            "mysql> select serial from m;\n+--------+\n| serial |\n+--------+\n| m-001  |\n| m-002  |\n+--------+\n2 rows in set (0.00 sec)\n\nmysql>\n",
        ),
        (
            "sqlite3",
            "┌────────┐\n│ serial │\n├────────┤\n│ m-001  │\n│ m-002  │\n└────────┘\n",
        ),
        (
            "sqlplus",
            "SQL> select serial from m;\n\nSERIAL\n--------\nm-001\n\nSERIAL\n--------\nm-002\n\n2 rows selected.\n\nSQL> spool off\n",
        ),
        (
            "sqlcmd",
            "Changed database context to 'm'.\nserial  \n--------\nm-001   \nm-002   \n\n(2 rows affected)\n",
        ),
        (
            "db2",
            "\nSERIAL\n------\nm-001\nm-002\n\n  2 record(s) selected.\n",
        ),
        (
            "Markdown",
            "```\n| serial |\n|:------:|\n| m-001 |\n| m-002 |\n```\n",
        ),
    ] {
        assert_eq!(names(text, LIST), BOTH, "{tool}");
        assert_eq!(names(text, SERIAL), BOTH, "{tool}");
    }
    assert_eq!(names("Name\n----\nm-001\n", LIST), ["m-001"]);
}

#[test]
fn printed_table_gives_the_column_that_is_named() {
    for (tool, text) in [
        (
            "psql",
            "   site   | serial \n----------+--------\n Köln Süd | m-001\n          | m-002\n(2 rows)\n",
        ),
        (
            "psql without borders",
            "  site   serial \n-------- ------\n東京 西  m-001\n         m-002\n(2 rows)\n",
        ),
        (
            "psql, unaligned",
            "site|serial\nOslo|m-001\n|m-002\n(2 rows)\n",
        ),
        (
            "sqlite3",
            "site  serial  n\n----  ------  --\n東京    m-001   1 \n      m-002   2 \n",
        ),
        (
            "PowerShell",
            "Site         Id Serial Note\n----         -- ------ ----\nKöln Süd  12345 m-001  a b\n              7 m-002\n",
        ),
        (
            "sqlplus",
            "SITE\t\t SERIAL\n---------------- ------\nOslo\t\t m-001\n\t\t m-002\n",
        ),
        (
            "sqlcmd with a separator",
            "site,serial\n----,------\nOslo,m-001\nNULL,m-002\n\n(2 rows affected)\n",
        ),
        (
            "Markdown",
            "Meters\n======\n\nsite | serial\n--- | ---\na \\| b | m-001\n- | m-002\n",
        ),
        (
            "a grid",
            "+---+--------+\n| a | serial |\n+===+========+\n| 1 | m-001  |\n+---+--------+\n| 2 | m-002  |\n+---+--------+\n",
        ),
        (
            "CSV under a title",
            "Meters\n------\nsite,serial\na,m-001\nb,m-002\n",
        ),
    ] {
        assert_eq!(names(text, SERIAL), BOTH, "{tool}");
        assert_eq!(parse(text.as_bytes(), LIST).ok(), None, "{tool}");
    }
}

#[test]
fn printed_table_that_is_not_whole_is_refused() {
    for (text, line, words) in [
        (
            " serial \n--------\n m-001\n \n(2 rows)\n",
            5,
            "counts 2 rows",
        ),
        ("serial\nm-001\n(2 rows)\n", 3, "counts 2 rows"),
        (
            "serial\n------\nm-001\nERROR:  canceling statement\n",
            4,
            "failed",
        ),
        (
            "ORA-01555: snapshot too old\nserial\n------\nm-001\n",
            1,
            "failed",
        ),
        (
            "+------+\n|serial|\n+------+\n|m-001 |\n+------+\nonly showing top 1 row\n",
            6,
            "left rows out",
        ),
        ("serial\n------\nmeter-...\n", 3, "cut short"),
        ("serial\n------\nm-001\n\nAsk Bob\n", 5, "below the table"),
        ("SERIAL\n------\nSITE\n------\nm-001\nOslo\n", 3, "folded"),
        ("SITE\n------\nSERIAL\n------\nOslo\nm-001\n", 3, "folded"),
        (
            "+------+\n|serial|\n+------+\n|m-001 |\n+------+\n+----+\n|site|\n+----+\n",
            7,
            "below the table",
        ),
        ("site serial\n---- ------\nBergen m-001\n", 3, "line up"),
        (
            " site | serial\n------+-------\n a|b  | m-001\n",
            3,
            "between bars",
        ),
        (" site | serial\n------+-------\n a    |\n", 3, "empty"),
        (
            " site | serial\n------+-------\n a    | m-001\n -    | -\n",
            4,
            "no letter",
        ),
    ] {
        assert_refused(text, SERIAL, line, words);
    }
}

#[test]
fn what_a_tool_prints_around_bare_names_is_refused() {
    for remark in [
        "(1 row)",
        "(1 row(s) affected)",
        "1 row selected.",
        "Time: 0.409 ms",
        "sqlite>",
        "PS C:\\> Get-Meter",
        "meters=# select 1",
        "$ cat meters",
        "#TYPE System.String",
        "-[ RECORD 1 ]--",
        "-- spare",
        "*************************** 1. row ***************************",
        "INSERT INTO m VALUES('a');",
        "Name: serial, dtype: object",
        "psql: error: connection refused",
        "Page 1 of 2",
        "\\.",
    ] {
        assert_refused(format!("m-001\n{remark}\n"), LIST, 2, "looks like");
    }
    // A line that divides a list does not make a header of the name above it.
    assert_refused("alice\n-----\nbob\n", LIST, 1, "remove the rule");
    assert_eq!(names("Name\n----\n", VERBATIM), ["Name", "----"]);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    /// As PowerShell prints it, with short dashes, or sqlite3, with long ones.
    #[test]
    fn aligned_table_gives_its_column_or_is_refused(
        rows in prop::collection::vec(["([a-zé東]{1,5}( [a-z]{1,5})?)?", "[a-z東]{1,5}( [a-z]{1,3})?[0-9]", "([a-z]{1,5})?"], 1..6),
        short_dashes: bool,
        by_width: bool,
    ) {
        let header = ["site", "serial", "note"].map(String::from);
        let width = |cell: &String| cell.chars().count() + usize::from(by_width) * cell.matches('東').count();
        let widths = [0, 1, 2].map(|place| rows.iter().chain([&header]).map(|row| width(&row[place])).max().unwrap());
        let rule = [0, 1, 2].map(|place| "-".repeat(if short_dashes { header[place].len() } else { widths[place] }));
        let line = |row: &[String; 3]| [0, 1, 2].map(|place| row[place].clone() + &" ".repeat(widths[place] - width(&row[place]))).join(" ") + "\n";
        let text: String = [&header, &rule].into_iter().chain(&rows).map(line).collect();
        match parse(text.as_bytes(), SERIAL) {
            Ok(read) => prop_assert!(read.iter().map(MemberName::as_str).eq(rows.iter().map(|row| &row[1])), "{text}{read:?}"),
            Err(error) => prop_assert!(!text.is_ascii(), "{text}{error}"),
        }
    }
}
