//! Logs on stderr: one line each, as text or JSON, with the journal's priorities where it listens.

use std::fmt;

use rekey_text::one_line;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Registry, reload};

pub struct Log(reload::Handle<Targets, Registry>);

impl Log {
    pub fn start(level: Level, json: bool) -> Self {
        let (filter, handle) = reload::Layer::new(targets(level));
        // It would report its own errors straight to stderr, which may be stuck or closed.
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(rekey_log::Stderr::start())
            .log_internal_errors(false);
        let filtered = Registry::default().with(filter);
        let _ = if json {
            tracing::subscriber::set_global_default(filtered.with(lines.json().flatten_event(true)))
        } else {
            let format = Text {
                journal: stderr_is_journal(),
            };
            tracing::subscriber::set_global_default(filtered.with(lines.event_format(format)))
        };
        Self(handle)
    }

    pub fn set_level(&self, level: Level) {
        let _ = self.0.reload(targets(level));
    }
}

fn targets(level: Level) -> Targets {
    Targets::new()
        .with_default(level)
        .with_target(rekey_log::AUDIT, Level::INFO)
}

/// systemd names the stream that it connected, and a child that redirects stderr still inherits that.
fn stderr_is_journal() -> bool {
    let (Ok(named), Ok(actual)) = (
        std::env::var("JOURNAL_STREAM"),
        rustix::fs::fstat(std::io::stderr()),
    ) else {
        return false;
    };
    named == format!("{}:{}", actual.st_dev, actual.st_ino)
}

struct Text {
    journal: bool,
}

impl<S, N> FormatEvent<S, N> for Text
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let level = *event.metadata().level();
        if self.journal {
            let priority = match level {
                Level::ERROR => 3,
                Level::WARN => 4,
                Level::INFO => 6,
                _ => 7,
            };
            write!(out, "<{priority}>")?;
        } else {
            SystemTime.format_time(&mut out)?;
            write!(out, " {level:<5} ")?;
        }
        let mut fields = String::new();
        context.format_fields(Writer::new(&mut fields), event)?;
        writeln!(out, "{}", one_line(&fields))
    }
}
