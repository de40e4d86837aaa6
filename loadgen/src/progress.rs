//! The progress display on stderr: a bar on a terminal, and otherwise a line each second.

use std::cell::Cell;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const STEPS: u64 = 1000;
const LINE_INTERVAL: Duration = Duration::from_secs(1);

/// One phase of a run. The bar goes when this is dropped.
pub struct Progress {
    bar: Option<ProgressBar>,
    last_line: Cell<Instant>,
}

impl Progress {
    pub fn start(title: impl Display, quiet: bool) -> Self {
        let bar = (!quiet).then(|| {
            say(title);
            let style =
                ProgressStyle::with_template("  {bar:30.cyan/blue} {percent:>3}%  {wide_msg}");
            let style = style.expect("the template is valid");
            ProgressBar::new(STEPS)
                .with_style(style)
                .with_finish(ProgressFinish::AndClear)
        });
        Self {
            bar,
            last_line: Cell::new(Instant::now()),
        }
    }

    pub fn show(&self, share_done: f64, message: impl Display) {
        let Some(bar) = &self.bar else { return };
        let share_done = share_done.min(1.0);
        if !bar.is_hidden() {
            bar.set_position((share_done * STEPS as f64) as u64);
            bar.set_message(message.to_string());
        } else if self.last_line.get().elapsed() >= LINE_INTERVAL {
            self.last_line.set(Instant::now());
            say(format_args!("  {:3.0}%  {message}", share_done * 100.0));
        }
    }
}

/// A line on stderr. Unlike `eprintln!` it survives a closed pipe.
pub fn say(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}
