//! Lists as people save them give the names of a clean one, or an error with the line.

mod printed;
mod tables;
mod values;
mod workbooks;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use rekey_wire::MemberName;

use super::*;

const LIST: Options<'_> = Options {
    column: None,
    sheet: None,
    encoding: None,
    verbatim: false,
    allowed: &[],
    may_be_empty: false,
};
const VERBATIM: Options<'_> = Options {
    verbatim: true,
    ..LIST
};
const NAME: Options<'_> = under("name");
const SERIAL: Options<'_> = under("serial");

const fn under(header: &str) -> Options<'_> {
    Options {
        column: Some(Column::Header(header)),
        ..LIST
    }
}

fn numbered(number: usize) -> Options<'static> {
    Options {
        column: Some(Column::Number(number.try_into().unwrap())),
        ..LIST
    }
}

fn parse(bytes: &[u8], options: Options<'_>) -> Result<Vec<MemberName>, ImportError> {
    read(bytes.to_vec(), &options).map(|list| list.names)
}

#[track_caller]
fn assert_refused(bytes: impl AsRef<[u8]>, options: Options<'_>, line: usize, words: &str) {
    let outcome = parse(bytes.as_ref(), options);
    assert!(
        outcome
            .as_ref()
            .is_err_and(|error| error.line == line && error.cause.contains(words)),
        "{:.400}: {outcome:?}",
        bytes.as_ref().escape_ascii().to_string()
    );
}

#[track_caller]
fn names(bytes: impl AsRef<[u8]>, layout: Options<'_>) -> Vec<String> {
    parse(bytes.as_ref(), layout)
        .unwrap_or_else(|error| {
            panic!(
                "{:.400}: {error}",
                bytes.as_ref().escape_ascii().to_string()
            )
        })
        .iter()
        .map(ToString::to_string)
        .collect()
}

fn encoded(text: &str, encoding: u8) -> Vec<u8> {
    let marked = format!("\u{feff}{text}");
    match encoding {
        0 => text.into(),
        1 => marked.into(),
        2 => marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        3 => marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        _ => marked
            .chars()
            .flat_map(|c| u32::from(c).to_le_bytes())
            .collect(),
    }
}

#[test]
fn untidy_files_give_the_same_names() {
    for (text, layout) in [
        ("007\nZoë", LIST),
        ("\r\n  007\u{a0}\r\n\r\n\"Zoe\u{308}\"\r\n\u{1a}", LIST),
        ("007;;\r;;\r\u{feff}Zoë;;\r", LIST),
        ("0\x000\x007\0\n\0Z\0o\0e\0\x08\x03", LIST),
        ("Name\n=\"007\"\nZoë\n", NAME),
        ("sep=;\nsite;name\n1,5;007\n;\n2,5;Zoë\n", NAME),
        (
            "\"Members, 2nd floor\n\nsite, NAME \na, \"007\"\nb,Zoë\n",
            NAME,
        ),
        (
            "Name,,\nname,note,\n007,\"two\nlines\",\nname,note,\nZoë,5\" disk\n",
            NAME,
        ),
        ("note\tname\nname\t007\n\tZoë\n", NAME),
    ] {
        assert_eq!(names(text, layout), ["007", "Zoë"], "{text:?}");
    }
}

#[test]
fn what_could_be_misread_is_refused_with_its_line() {
    let cases: [(&[u8], _, _, _); 18] = [
        (b"\n \n", LIST, 1, "no names"),
        (b"a\rb\rZo\xeb\r", LIST, 3, "0xEB is not UTF-8"),
        (b"PK\x03\x04", LIST, 1, "workbook"),
        (b"\xff\xfea\0\n\0b", LIST, 2, "UTF-16"),
        (b"Staff\n\nName\na\n", LIST, 3, "--column \"Name\""),
        (b"Meters of May\n\na\nb\n", LIST, 1, "title"),
        (b"a\nb,Oslo\n", LIST, 2, "CSV"),
        (b"a\n# b\n", LIST, 2, "comment"),
        (b"a\n3.5E+14\n", LIST, 2, "rounded"),
        (b"a\nb\x1b[2J\n", VERBATIM, 2, "U+001B"),
        (b"site,who\na,b\n", NAME, 1, "\"site\", \"who\""),
        (b"name,name\na,b\n", NAME, 1, "more than one"),
        (b"name,note\na,\"open\nb,x\nc,\"y\"\n", NAME, 2, "quote"),
        (b"name,note\na,\"two\nlines\"\n\n,x\n", NAME, 5, "empty"),
        (b"name,site\nDoe, J,Oslo\n", NAME, 2, "this row 3"),
        (b"name,seats\na,1\nTotal,1\n", NAME, 3, "total"),
        (b"name,seats\na,1\nExported today\n", NAME, 3, "this row 1"),
        (b"```\nname\na\n```\n", NAME, 4, "comment"),
    ];
    for (bytes, layout, line, words) in cases {
        assert_refused(bytes, layout, line, words);
    }
}

#[test]
fn verbatim_takes_what_a_list_doubts() {
    assert_eq!(
        names("name\n#1\nDoe, J\n", VERBATIM),
        ["name", "#1", "Doe, J"]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_spreadsheet_export_gives_its_column(
        wanted in prop::collection::vec("[0-9é東][a-z,;|\" ]{0,8}[a-z]", 1..8),
        note in "[a-z,;\t\"\n ]{0,8}",
        separator in prop::sample::select(&b",;\t|"[..]),
        quote_all: bool,
        title in prop::sample::select(&["", "Members; all, of them\n\n"][..]),
        ending in prop::sample::select(&["\n", "\r\n", "\r"][..]),
        encoding in 0..5u8,
    ) {
        let style = if quote_all { csv::QuoteStyle::Always } else { csv::QuoteStyle::Necessary };
        let mut writer = csv::WriterBuilder::new().delimiter(separator).quote_style(style).from_writer(Vec::from(title));
        writer.write_record(["note", "Name"]).unwrap();
        for name in &wanted {
            writer.write_record([&note, name]).unwrap();
        }
        let text = String::from_utf8(writer.into_inner().unwrap()).unwrap().replace('\n', ending);
        prop_assert_eq!(names(encoded(&text, encoding), NAME), wanted);
    }

    #[test]
    fn any_bytes_give_valid_names_or_a_line_of_the_file(
        text in "(name|--|\\(1 row\\)|sep=|[aé1,;|\t\"\r\n=# :{}\\[\\]東│\u{feff}\u{1a}]){0,24}",
        encoding in 0..5u8,
        damage in prop::option::of(any::<(prop::sample::Index, u8)>()),
    ) {
        let mut bytes = encoded(&text, encoding);
        if let Some((place, byte)) = damage {
            bytes.insert(place.index(bytes.len() + 1), byte);
        }
        let lines = 1 + bytes.iter().filter(|byte| b"\r\n".contains(byte)).count();
        for layout in [LIST, VERBATIM, NAME, numbered(1), numbered(2)] {
            match parse(&bytes, layout) {
                Ok(names) => prop_assert!(!names.is_empty() && (names.len() <= lines || text.contains('['))),
                Err(error) => prop_assert!((1..=lines).contains(&error.line), "{error}"),
            }
        }
    }
}
