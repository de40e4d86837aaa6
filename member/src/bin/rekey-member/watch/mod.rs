//! `rekey-member watch`: hands each key to a file, a command and stdout.

mod export;
mod hook;
mod key_file;
mod printer;
mod wall_clock;

use rekey_member::{Error, Event, Key};

use crate::cli::{KeyFormat, Watch};
use crate::credential::Prepared;
use crate::failure::Failure;
use crate::metrics::{self, Metrics, via_name};
use hook::{Hook, Notice};
use key_file::KeyFile;
use printer::Printer;
use wall_clock::WallClock;

pub async fn run(arguments: Watch) -> Result<(), Failure> {
    let prepared = Prepared::new(&arguments.membership)?;
    let key_file = arguments.key_file.as_deref();
    let key_file = key_file
        .map(|path| KeyFile::check(path, &arguments))
        .transpose()?;
    let listener = metrics::listen(arguments.metrics).await?;
    let group = arguments.membership.group.as_str();
    let outlets = Outlets {
        key_file,
        hook: Hook::start(&arguments),
    };

    let member = match prepared.connect().await.map_err(Failure::from) {
        // An earlier run may have left a key behind.
        Err(failure) if failure.is_eviction() => return outlets.end(failure).await,
        outcome => outcome?,
    };
    let mut events = member.events();
    let metrics = Metrics::serve(listener, &member, group, Vec::new());
    let mut printer = Printer::start();
    tracing::info!("following group {group} on {:?}", member.interface());
    let states_expiry = matches!(arguments.key_format, KeyFormat::Json);
    let (mut written, mut wall_clock) = (None, WallClock::new());
    let failure = loop {
        let event = tokio::select! {
            event = events.next() => event.unwrap_or(Event::Ended(Error::Stopped)),
            outcome = printer.closed() => return outcome,
            () = wall_clock.is_set(), if states_expiry => {
                if let (Some(key_file), Some(key)) = (&outlets.key_file, &written)
                    && let Err(failure) = key_file.replace(&export::render(key, &arguments))
                {
                    break failure;
                }
                continue;
            }
        };
        metrics.record(&event);
        match event {
            Event::Key(key) => {
                let exported = export::render(&key, &arguments);
                if let Some(key_file) = &outlets.key_file
                    && let Err(failure) = key_file.replace(&exported)
                {
                    break failure;
                }
                written = Some(key.clone());
                printer.print(describe(&key));
                outlets.notify(Notice::Key { key, exported });
            }
            Event::Expired { epoch } => {
                written = None;
                outlets.withdraw(Notice::Expired { epoch });
            }
            Event::Ended(error) => break error.into(),
            _ => {}
        }
    };
    drop(written);
    let outcome = outlets.end(failure).await;
    printer.drain().await;
    outcome
}

/// Where keys go besides stdout.
struct Outlets {
    key_file: Option<KeyFile>,
    hook: Option<Hook>,
}

impl Outlets {
    fn notify(&self, notice: Notice) {
        if let Some(hook) = &self.hook {
            hook.notify(notice);
        }
    }

    fn withdraw(&self, notice: Notice) {
        if let Some(key_file) = &self.key_file {
            key_file.remove();
        }
        self.notify(notice);
    }

    async fn end(self, failure: Failure) -> Result<(), Failure> {
        self.withdraw(Notice::Ended);
        if let Some(hook) = self.hook {
            hook.finish().await;
        }
        Err(failure)
    }
}

fn describe(key: &Key) -> String {
    let (epoch, fingerprint, via) = (key.epoch(), key.fingerprint(), via_name(key.via()));
    format!("{{\"epoch\":{epoch},\"fingerprint\":\"{fingerprint}\",\"via\":\"{via}\"}}\n")
}
