//! Excel workbooks.

use std::io::{Cursor, Write};

use zip::write::{SimpleFileOptions, ZipWriter};

use super::*;

/// Styles 1 to 4 are a date, five digits, a prefix and text. Each sheet is a name and its rows.
fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    let relation = |id: &str, kind: &str, target: &str| {
        let kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
        format!(r#"<Relationship Id="{id}" Type="{kinds}/{kind}" Target="{target}"/>"#)
    };
    let (mut parts, mut listed, mut related) = (Vec::new(), String::new(), String::new());
    for (name, rows) in sheets {
        let state = if *name == "Hidden" {
            "hidden"
        } else {
            "visible"
        };
        let path = format!("worksheets/{name}.xml");
        listed += &format!(r#"<sheet name="{name}" state="{state}" r:id="{name}"/>"#);
        related += &relation(name, "worksheet", &path);
        parts.push((
            format!("xl/{path}"),
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        ));
    }
    let styles = r#"<styleSheet><numFmts><numFmt numFmtId="164" formatCode="00000"/>
        <numFmt numFmtId="165" formatCode="&quot;m-&quot;000"/></numFmts><cellXfs><xf numFmtId="0"/>
        <xf numFmtId="14"/><xf numFmtId="164"/><xf numFmtId="165"/><xf numFmtId="49"/></cellXfs></styleSheet>"#;
    let root = relation("root", "officeDocument", "xl/workbook.xml");
    parts.extend(
        [
            (
                "_rels/.rels",
                format!("<Relationships>{root}</Relationships>"),
            ),
            (
                "xl/_rels/workbook.xml.rels",
                format!("<Relationships>{related}</Relationships>"),
            ),
            (
                "xl/workbook.xml",
                format!("<workbook><sheets>{listed}</sheets></workbook>"),
            ),
            (
                "xl/sharedStrings.xml",
                "<sst><si><t>Zoë</t></si></sst>".to_owned(),
            ),
            ("xl/styles.xml", styles.to_owned()),
        ]
        .map(|(path, xml)| (path.to_owned(), xml)),
    );
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (path, xml) in parts {
        archive
            .start_file(path, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(xml.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// A cell that begins with `<` is XML, and any other is text.
fn rows(rows: &[&[&str]]) -> String {
    let cell = |text: &&str| match *text {
        "" => "<c/>".to_owned(),
        xml if xml.starts_with('<') => xml.to_owned(),
        text => format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#),
    };
    let row =
        |cells: &&[&str]| format!("<row>{}</row>", cells.iter().map(cell).collect::<String>());
    rows.iter().map(row).collect()
}

#[test]
fn workbook_gives_names_as_it_shows_them() {
    let sheet = rows(&[
        &["Meters"],
        &[],
        &["", "Site", "Serial\n"],
        &["", "two\nlines", "Doe, \"J\"", "a note"],
        &["", "<c s=\"1\"><v>45352</v></c>", "<c t=\"s\"><v>0</v></c>"],
        &["", "#1", "<c><v>356938035643809</v></c>"],
        &["", "", "<c s=\"2\"><v>7</v></c>"],
        &["", "", "<c t=\"str\"><f>A1</f><v>m-9</v></c>"],
    ]);
    assert_eq!(
        names(workbook(&[("Meters", &sheet)]), SERIAL),
        ["Doe, \"J\"", "Zoë", "356938035643809", "00007", "m-9"]
    );
    assert_refused(workbook(&[("Meters", &sheet)]), LIST, 1, "several columns");

    let bare = workbook(&[("Meters", &rows(&[&["", "m-001"], &[], &["", "m-002"]]))]);
    assert_eq!(names(&bare, LIST), ["m-001", "m-002"]);
    assert_eq!(names(&bare, numbered(2)), ["m-001", "m-002"]);
    assert_refused(
        workbook(&[("Meters", &rows(&[&["IMEI"], &["1"]]))]),
        LIST,
        1,
        "a header",
    );
}

#[test]
fn cell_that_is_no_name_is_refused_with_its_row() {
    for (cell, words) in [
        ("<c s=\"1\"><v>45352</v></c>", "a date"),
        ("<c><v>8.94701234567890E+18</v></c>", "rounded"),
        ("<c><v>1.5</v></c>", "fraction"),
        ("<c s=\"3\"><v>7</v></c>", "in the format"),
        ("<c t=\"e\"><v>#N/A</v></c>", "#N/A"),
        ("<c t=\"b\"><v>0</v></c>", "truth value"),
        ("<c><f>A1</f><v/></c>", "no saved result"),
        ("a\nb", "control"),
    ] {
        let sheet = rows(&[&["serial"], &[], &["m-001"], &[cell]]);
        assert_refused(workbook(&[("Meters", &sheet)]), SERIAL, 4, words);
    }
}

#[test]
fn sheet_is_chosen_only_when_one_alone_can_be_meant() {
    let (may, june) = (
        rows(&[&["serial"], &["m-5"]]),
        rows(&[&["serial"], &["m-6"]]),
    );
    let notes = rows(&[&["Ask Bob"]]);
    let one = workbook(&[
        ("Notes", &notes),
        ("Hidden", &june),
        ("May", &may),
        ("Empty", ""),
    ]);
    assert_eq!(names(&one, SERIAL), ["m-5"]);
    let two = workbook(&[("May", &may), ("June", &june)]);
    assert_refused(&two, SERIAL, 1, "(\"May\", \"June\"); pass --sheet");
    let sheet = |name| Options {
        sheet: Some(name),
        ..SERIAL
    };
    assert_eq!(names(&two, sheet("june")), ["m-6"]);
    assert_refused(&two, sheet("July"), 1, "no sheet \"July\"");
    assert_refused("serial\nm-5\n", sheet("May"), 1, "--sheet is for");
}

#[test]
fn hidden_rows_are_read_with_a_warning() {
    let sheet = rows(&[&["m-001"], &["m-002"]]).replacen("<row>", "<row r=\"1\" hidden=\"1\">", 1);
    let list = read(workbook(&[("Meters", &sheet)]), &LIST).unwrap();
    assert_eq!(list.names.len(), 2);
    assert!(list.warnings[0].cause.contains("hidden"));
}

#[test]
fn damaged_or_vast_workbook_is_refused() {
    let whole = workbook(&[("Meters", &rows(&[&["m-001"], &["m-002"]]))]);
    for length in (4..whole.len()).step_by(37) {
        assert_refused(&whole[..length], LIST, 1, "not a whole .xlsx");
    }
    for (sheet, words) in [
        (r#"<row><c r="A4000000000"><v>1</v></c></row>"#, "workbook"),
        (r#"<row><c r="ZZZZ1"><v>1</v></c></row>"#, "workbook"),
        (
            r#"<row><c r="A2"><v>1</v></c><c r="A1"><v>2</v></c></row>"#,
            "out of order",
        ),
    ] {
        assert_refused(workbook(&[("Meters", sheet)]), LIST, 1, words);
    }
}
