//! What becomes of the log lines that stderr does not take.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use prometheus::{Gauge, IntCounterVec, Opts, Registry};

use crate::failure::Failure;

/// In the store's folder.
pub const UNWRITTEN_AUDIT: &str = "unwritten-audit.log";

pub struct LogMetrics {
    dropped: IntCounterVec,
    stuck: Gauge,
}

impl LogMetrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let dropped = Opts::new(
            "rekeyd_log_dropped_lines_total",
            "Log lines that stderr did not take",
        );
        let metrics = Self {
            dropped: IntCounterVec::new(dropped, &["kind"])?,
            stuck: Gauge::new(
                "rekeyd_log_stuck_seconds",
                "How long the next log line has waited for stderr",
            )?,
        };
        registry.register(Box::new(metrics.dropped.clone()))?;
        registry.register(Box::new(metrics.stuck.clone()))?;
        metrics.update();
        Ok(metrics)
    }

    pub fn update(&self) {
        let rekey_log::Health { dropped, stuck_for } = rekey_log::health();
        self.stuck.set(stuck_for.as_secs_f64());
        for (kind, lines) in [("ordinary", dropped.ordinary), ("audit", dropped.audit)] {
            let counter = self.dropped.with_label_values(&[kind]);
            counter.inc_by(lines - counter.get());
        }
    }
}

/// Gives stderr its last chance, and keeps the audit lines that it has not taken.
pub fn save_unwritten_audit(folder: &Path) -> Result<(), Failure> {
    let (lines, path) = (rekey_log::finish(), folder.join(UNWRITTEN_AUDIT));
    if lines.is_empty() {
        return Ok(());
    }
    let save = || -> io::Result<()> {
        fs::create_dir_all(folder)?;
        let mut file = File::options().create(true).append(true).open(&path)?;
        file.write_all(&lines)?;
        file.sync_all()
    };
    save().map_err(|cause| {
        Failure::failed(format!(
            "audit lines are lost: cannot write {path:?}: {cause}"
        ))
    })
}

pub fn warn_of_unwritten_audit(folder: &Path) {
    let path = folder.join(UNWRITTEN_AUDIT);
    if path.exists() {
        tracing::warn!(
            "{path:?} holds audit lines that stderr did not take; keep them, and remove it"
        );
    }
}
