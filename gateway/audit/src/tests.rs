//! Lines are written through `tracing` and read back; histories are made of lines typed here.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use proptest::prelude::*;
use rekey_wire::{GroupId, MemberName};
use serde_json::json;

use crate::entry::Entry;
use crate::{BackedUp, Fate, History, Line, List};

const BACKUP_MS: u64 = 1_000_000;
const BACKUP_EPOCH: u64 = 10;

#[derive(Clone, Default)]
struct Captured(Arc<Mutex<Vec<u8>>>);

impl io::Write for Captured {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The lines in the text format, and then in JSON.
fn written(line: Line<'_>) -> [Vec<String>; 2] {
    let [text, json] = [(); 2].map(|()| Captured::default());
    let to = |out: &Captured| {
        let out = out.clone();
        tracing_subscriber::fmt().with_writer(move || out.clone())
    };
    tracing::subscriber::with_default(to(&text).with_target(false).finish(), || line.write());
    tracing::subscriber::with_default(to(&json).json().flatten_event(true).finish(), || {
        line.write()
    });
    [text, json].map(|out| {
        let text = String::from_utf8(out.0.lock().unwrap().clone()).unwrap();
        text.lines().map(str::to_owned).collect()
    })
}

/// As `journalctl`, syslog and Docker print it.
fn wrapped(line: &str) -> Vec<String> {
    vec![
        line.to_owned(),
        format!("{line}\r\n"),
        format!("<6>{line}"),
        format!("Dec 24 05:00:01 gw rekeyd[17]: {line}"),
        format!("    MESSAGE={line}"),
        format!("\u{1e}{}", json!({ "_PID": "17", "MESSAGE": line })),
        json!({ "MESSAGE": line.as_bytes() }).to_string(),
        format!("\t\"MESSAGE\" : {},", json!(line)),
        json!({ "log": format!("{line}\n"), "stream": "stderr" }).to_string(),
    ]
}

fn name() -> impl Strategy<Value = String> {
    let awkward = r#"(["\\=,\[\]{} é\u{301}\u{200d}\u{a0}😀'a]|audit who="|" result="ok){1,12}"#;
    prop_oneof![awkward, "[a-z0-9]{1,255}", r#"["\\]{255}"#]
        .prop_filter("a name", |name| MemberName::check(name).is_ok())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 8,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_name_is_read_back_from_every_form(
        evict in prop::collection::vec(name(), 0..40),
        add in prop::collection::vec(name(), 0..40),
        one in name(),
    ) {
        let lists = [&evict, &add].map(|names| List::of(names.iter().map(String::as_str)));
        let line = Line {
            who: &one,
            action: "member_change",
            group: Some("g"),
            evict: lists[0].as_ref(),
            add: lists[1].as_ref(),
            result: "ok",
            ..Line::default()
        };
        for lines in written(line) {
            prop_assert!(lines.iter().all(|line| line.len() < 4080));
            for form in 0..wrapped("").len() {
                let parse = |line: &String| {
                    let line = &wrapped(line)[form];
                    Entry::parse(line).expect(line)
                };
                let entries: Vec<_> = lines.iter().map(parse).collect();
                let first = entries[0].seq;
                prop_assert!(entries.iter().all(|entry| entry.first_seq() == first));
                prop_assert!(entries.iter().flat_map(|entry| &entry.evict).eq(&evict));
                prop_assert!(entries.iter().flat_map(|entry| &entry.add).eq(&add));
            }
        }
        for lines in written(Line { name: Some(&one), ..Line::default() }) {
            prop_assert_eq!(Entry::parse(&lines[0]).unwrap().name, Some(one.clone()));
        }
    }

    #[test]
    fn damaged_logs_do_not_panic(edits in prop::collection::vec(any::<(usize, u8)>(), 1..6)) {
        let mut bytes = log(&[BACKUP, r#"action="member_change" group="g" evict=["a"] part=2 parts=3"#])
            .join("\n")
            .into_bytes();
        for (at, byte) in edits {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        let mut history = History::since(SystemTime::UNIX_EPOCH);
        let _ = history.read(&bytes[..]);
        prop_assert!(!history.gaps().is_empty());
    }
}

const BACKUP: &str = r#"action="backup""#;

/// A later field replaces an earlier one, so `fields` can set any.
fn line(run: &str, seq: u64, at_ms: u64, fields: &str) -> String {
    let prev_ms = at_ms - 1;
    format!(
        r#"audit who="x" result="ok" run="{run}" seq={seq} prev_ms={prev_ms} at_ms={at_ms} {fields}"#
    )
}

/// One line a millisecond, from the backup on.
fn log(lines: &[&str]) -> Vec<String> {
    let numbered = |(seq, fields): (u64, &&str)| line("r", seq, BACKUP_MS + seq - 1, fields);
    (1..).zip(lines).map(numbered).collect()
}

fn history(lines: &[String]) -> History {
    let mut history = History::since(SystemTime::UNIX_EPOCH + Duration::from_millis(BACKUP_MS));
    history.read(lines.join("\n").as_bytes()).unwrap();
    history
}

fn fates(lines: &[String], revoked: &[(&str, u64)]) -> Option<Vec<(String, Fate)>> {
    let group = BackedUp {
        name: &"g".parse().unwrap(),
        id: GroupId(7),
        epoch: BACKUP_EPOCH,
    };
    let revoked = revoked
        .iter()
        .map(|&(name, ms)| (name.parse().unwrap(), ms));
    let fates = history(lines).take_fates(&group, &HashMap::from_iter(revoked))?;
    Some(Vec::from_iter(
        fates
            .into_iter()
            .map(|(name, fate)| (name.to_string(), fate)),
    ))
}

fn change(fields: &str) -> String {
    format!(r#"action="member_change" group="g" {fields}"#)
}

#[track_caller]
fn assert_gap(lines: &[String], words: &str) {
    let gaps = history(lines).gaps();
    assert!(gaps.len() == 1 && gaps[0].contains(words), "{gaps:?}");
}

#[test]
fn last_word_on_each_name_holds_in_any_order_of_lines() {
    let mut lines = log(&[
        &change(r#"evict=["in-backup"] epoch=10"#),
        &change(r#"evict=["back","out","rekeyed"] add=["rekeyed","new"] epoch=11"#),
        &change(r#"add=["back","out"] epoch=12"#),
        &change(r#"evict=["out","raced"] epoch=13"#),
        &change(r#"add=["raced","revoked","pardoned"] epoch=13"#),
        &change(r#"evict=["refused"] result="busy""#),
        &change(r#"evict=["unsure"] add=["out"] result="store_unavailable""#),
        r#"action="member_leave" group="g" name="gone""#,
        r#"action="member_leave" group="g" name="guest""#,
        r#"action="member_enrol" group="g" name="guest""#,
        r#"action="member_enrol" group="g" name="out""#,
        r#"action="member_leave" group="other" name="back""#,
    ]);
    let revoked = [("revoked", BACKUP_MS + 9), ("pardoned", BACKUP_MS)];
    let expected = [
        ("back", Fate::Readmitted),
        ("gone", Fate::Left),
        ("guest", Fate::Readmitted),
        ("new", Fate::Added),
        ("out", Fate::Evicted),
        ("pardoned", Fate::Readmitted),
        ("raced", Fate::Evicted),
        ("rekeyed", Fate::Readmitted),
        ("revoked", Fate::Revoked),
        ("unsure", Fate::Evicted),
    ]
    .map(|(name, fate)| (name.to_owned(), fate));
    assert_eq!(fates(&lines, &revoked).unwrap(), expected);
    lines.reverse();
    lines.extend(lines.clone());
    assert_eq!(fates(&lines, &revoked).unwrap(), expected);
}

#[test]
fn name_that_came_in_after_the_backup_and_was_revoked_is_not_a_lost_addition() {
    let revoke = |name: &str, until_ms: u64| {
        format!(r#"action="credential_revoke" name="{name}" until_ms={until_ms}"#)
    };
    let lines = log(&[
        &revoke("reissued", BACKUP_MS),
        &change(r#"add=["added","reissued"] epoch=11"#),
        r#"action="member_enrol" group="g" name="guest""#,
        &revoke("added", BACKUP_MS + 3),
        &revoke("guest", BACKUP_MS + 4),
    ]);
    let expected = [
        ("added", Fate::Revoked),
        ("guest", Fate::Revoked),
        ("reissued", Fate::Added),
    ];
    assert_eq!(
        fates(&lines, &[]).unwrap(),
        expected.map(|(name, fate)| (name.to_owned(), fate))
    );
}

#[test]
fn slow_clock_hides_no_eviction_and_an_earlier_namesake_causes_none() {
    let early = |seq, fields: &str| {
        let fields = format!(r#"gateway="b" {fields}"#);
        line("r", seq, BACKUP_MS - 1000 + seq, &fields)
    };
    let delete = |id| format!(r#"action="group_delete" group="g" id="{}""#, GroupId(id));
    let mut lines = vec![
        early(1, &change(r#"evict=["namesake's"] epoch=99"#)),
        early(2, &delete(6)),
        early(3, &change(r#"evict=["late"] epoch=11"#)),
    ];
    assert_eq!(
        fates(&lines, &[]).unwrap(),
        [("late".into(), Fate::Evicted)]
    );
    lines.push(early(4, &delete(7)));
    assert_eq!(fates(&lines, &[]), None);
}

#[test]
fn missing_line_is_a_gap_only_after_the_backup() {
    let at = |seq, fields| line("r", seq, BACKUP_MS + seq - 5, fields);
    let other = r#"action="group_rotate""#;
    let whole = [at(2, other), at(5, BACKUP), at(6, other), at(7, other)];
    assert_eq!(history(&whole).gaps(), [""; 0]);
    assert_eq!(history(&whole[1..]).gaps(), [""; 0]);
    assert_gap(&[&whole[..2], &whole[3..]].concat(), "lacks line 6,");
    assert_eq!(history(&whole[2..]).gaps().len(), 2);

    let mut damaged = whole.clone();
    damaged[2] = at(6, r#"action="member_change" group="g" evict=[" a"]"#);
    assert_gap(&damaged, "lacks line 6,");
    let mut cut = whole.to_vec();
    cut.push(at(8, r#"action="member_change" part=1 parts=3"#));
    assert_gap(&cut, "lines 9 to 10, the rest of a call");
}

#[test]
fn missing_run_or_gateway_is_a_gap() {
    let start = |fields| {
        line(
            "s",
            1,
            BACKUP_MS + 9,
            &format!(r#"action="start" {fields}"#),
        )
    };
    let mut lines = log(&[BACKUP, r#"action="stop""#]);
    lines.push(start(r#"previous="r""#));
    assert_eq!(history(&lines).gaps(), [""; 0]);
    assert!(history(&lines).ends()[0].contains("breaks off"));
    lines.remove(1);
    assert_gap(&lines, "lacks its last lines");
    lines[1] = start(r#"previous="r" prev_ms=null"#);
    assert_eq!(history(&lines).gaps(), [""; 0]);
    lines[1] = start(r#"previous="q""#);
    assert_gap(&lines, r#"run "q", which was over"#);

    let mut lines = log(&[r#"action="backup" gateway="a" names=["a","b"]"#]);
    assert_gap(&lines, r#"gateway "b""#);
    lines.push(line("t", 1, 5, r#"action="start" gateway="b""#));
    assert_eq!(history(&lines).gaps(), [""; 0]);
}

#[test]
fn text_in_another_line_is_not_taken_for_an_audit_line() {
    let forged = &log(&[BACKUP])[0];
    for line in [
        format!("enrolment refused name={forged:?}"),
        format!("enrolment refused cause={forged}"),
        json!({ "message": "enrolment refused", "name": forged }).to_string(),
    ] {
        assert!(Entry::parse(&line).is_none(), "{line}");
    }
}

#[test]
fn utf_16_is_read_and_an_archive_is_refused() {
    let text = format!("\u{feff}{}\r\n", log(&[BACKUP])[0]);
    let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(history(&[]).read(&bytes[..]).unwrap(), 1);
    assert_eq!(history(&[]).read(text.as_bytes()).unwrap(), 1);
    let refusal = history(&[]).read(&[0x1f, 0x8b, 8][..]).unwrap_err();
    assert!(refusal.to_string().contains("compressed"));
}
