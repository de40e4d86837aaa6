//! Tells systemd how the gateway is doing. Without the unit's variables, none of this has any effect.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use rekey_engine::{Engine, Status};
use rekey_text::one_line;
use sd_notify::NotifyState;

use crate::failure::Failure;

/// The time between status lines, unless the watchdog needs them sooner.
const REPORT_EVERY: Duration = Duration::from_secs(2);

pub fn waiting(line: &str) {
    notify(&[NotifyState::Status(&one_line(line))]);
}

pub fn loading() {
    notify(&[NotifyState::Status("loading the store")]);
}

pub fn ready() {
    notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    match NotifyState::monotonic_usec_now() {
        Ok(now) => notify(&[NotifyState::Reloading, now]),
        Err(_) => notify(&[NotifyState::Reloading]),
    }
}

/// Leaves the reason for a refusal, or an empty file, where `systemd/reload` waits for it. A
/// notification cannot make `systemctl reload` fail.
pub fn reloaded(refusal: Option<&Failure>) {
    let Some(file) = std::env::var_os("REKEYD_RELOAD_RESULT").map(PathBuf::from) else {
        return;
    };
    let text = refusal.map_or_else(String::new, |cause| {
        format!("{}\n", one_line(&cause.to_string()))
    });
    let draft = file.with_extension("part");
    if let Err(cause) = fs::write(&draft, text).and_then(|()| fs::rename(&draft, &file)) {
        tracing::warn!("cannot write the reload's result to {file:?}: {cause}");
    }
}

pub fn stopping() {
    notify(&[
        NotifyState::Stopping,
        NotifyState::Status("finishing the epochs in hand"),
    ]);
}

/// Keeps the status line true, and feeds the watchdog for as long as the engine answers and none of
/// its threads is stuck. A failing store does not starve it: a restart would not free the disk.
pub async fn report(engine: Engine) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    let watchdog = sd_notify::watchdog_enabled();
    let pause = watchdog.map_or(REPORT_EVERY, |period| REPORT_EVERY.min(period / 4));
    let mut shown = String::new();
    loop {
        if let Ok(status) = engine.status().await {
            if watchdog.is_some_and(|period| status.stalled < period) {
                notify(&[NotifyState::Watchdog]);
            }
            let line = status_line(&status);
            if line != shown {
                notify(&[NotifyState::Status(&one_line(&line))]);
                shown = line;
            }
        }
        tokio::time::sleep(pause).await;
    }
}

fn status_line(status: &Status) -> String {
    let Status {
        groups,
        members,
        kernel,
        transport,
        ..
    } = status;
    let epochs = status.sent.epochs;
    status.problem().unwrap_or_else(|| {
        format!(
            "groups: {groups}, members: {members}, epochs sent: {epochs} ({kernel}, {transport})"
        )
    })
}

fn notify(states: &[NotifyState<'_>]) {
    if let Err(cause) = sd_notify::notify(states) {
        tracing::debug!(%cause, "cannot notify systemd");
    }
}
