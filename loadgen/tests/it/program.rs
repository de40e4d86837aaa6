//! Runs the generator.

use std::process::{Command, Output};

use serde_json::Value;

/// `words` are parted by spaces.
pub fn command(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rekey-loadgen"));
    command.args(words.split_whitespace());
    command
}

/// What `--json` printed.
#[derive(Debug)]
pub struct Figures(pub Value);

impl Figures {
    pub fn of(output: &Output) -> Self {
        Self(serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}")))
    }

    pub fn count(&self, name: &str) -> u64 {
        self.0[name]
            .as_u64()
            .unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }

    /// Probes, those in step, the evicted, and those of them with a later key.
    pub fn verdict(&self) -> [u64; 4] {
        [
            "probes",
            "probes_in_sync",
            "probes_evicted",
            "evicted_with_key",
        ]
        .map(|name| self.count(name))
    }
}

pub fn passing(words: &str) -> Figures {
    let output = command(words).arg("--json").output().unwrap();
    assert!(output.status.success(), "{words}: {output:?}");
    Figures::of(&output)
}

/// The one line that a run which must not start gives.
pub fn refusal(words: &str) -> String {
    let output = command(words).output().unwrap();
    assert_eq!(output.status.code(), Some(2), "{words}: {output:?}");
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        output.stdout.is_empty() && message.lines().count() == 1,
        "{words}: {message}"
    );
    message
}
