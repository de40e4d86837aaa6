//! Runs the program with words parted by spaces.

use std::process::{Command, Output};

fn run(words: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rekey-bench"));
    command.args(words.split(' ')).output().unwrap()
}

pub fn text(words: &str) -> String {
    let output = run(words);
    assert!(output.status.success(), "{words}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

pub fn json(words: &str) -> serde_json::Value {
    serde_json::from_str(&text(&format!("{words} --json"))).unwrap()
}

/// The error for a wrong input.
pub fn refusal(words: &str) -> String {
    let output = run(words);
    assert_eq!(output.status.code(), Some(2), "{words}: {output:?}");
    assert!(output.stdout.is_empty());
    String::from_utf8(output.stderr).unwrap()
}
