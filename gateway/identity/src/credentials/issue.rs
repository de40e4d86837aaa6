//! Issuing credentials and invitations at an admin's call.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use rekey_engine::{EngineError, Identity};
use rekey_wire::MemberName;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use zeroize::Zeroizing;

use super::Credentials;
use crate::csr::CertificateRequest;
use crate::pki::{IssueError, Pki, Purpose, Terms, unix_ms};
use crate::records::Change;

/// How long issuing waits for the clock to pass a revocation.
const CLOCK_PATIENCE: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(1);

/// What is to be issued, alike for each name.
pub struct Order {
    pub names: Vec<MemberName>,
    pub purpose: Purpose,
    pub valid_for: Duration,
    /// For a holder who has made the key pair.
    pub request: Option<CertificateRequest>,
}

pub struct Batch {
    /// The contents of one file for each name, in order.
    pub files: Vec<Zeroizing<String>>,
    pub expires: SystemTime,
}

impl Credentials {
    /// The stamp falls after every earlier revocation of the names and, because the stamped
    /// millisecond is over when this returns, before every later one.
    pub async fn issue(&self, pki: Arc<Pki>, order: Order) -> Result<Batch, IssueError> {
        let addresses = self.addresses(&pki).await?;
        let issued_ms = self.stamp(&order.names).await?;
        let expires = pki.expiry_after(order.valid_for)?;
        let is_plain = match &order.purpose {
            Purpose::Member(renewal) => renewal.is_none(),
            Purpose::Admin(scope) => scope.is_full(),
            Purpose::Invitation(_) => false,
        };
        let signing = spawn_blocking(move || {
            let key = order.request.as_ref().map(|request| &request.key);
            let issue = |name| {
                let terms = Terms {
                    who: Identity { name, issued_ms },
                    purpose: order.purpose.clone(),
                    record: rand::random(),
                    expires,
                };
                Ok((pki.issue(&terms, key, &addresses)?, Change::Issue(terms)))
            };
            let issued = order.names.iter().cloned().map(issue);
            issued.collect::<Result<(Vec<_>, Vec<_>), IssueError>>()
        });
        let signed = signing.await;
        let (files, changes) = signed.map_err(|cause| IssueError::Failed(cause.to_string()))??;

        if !is_plain {
            self.require_records().await?;
        }
        if !is_plain || self.may_record().await.map_err(EngineError::from)? {
            let recorded = self.records.change(changes).await;
            let _ = recorded.map_err(EngineError::from)?;
        }
        if unix_ms(SystemTime::now()) == issued_ms {
            sleep(TICK).await;
        }
        Ok(Batch { files, expires })
    }

    async fn stamp(&self, names: &[MemberName]) -> Result<u64, IssueError> {
        let latest = {
            let revocations = self.engine.revocations().await?;
            let revoked = |name| Some((revocations.until_ms(name)?, name));
            names.iter().filter_map(revoked).max_by_key(|(ms, _)| *ms)
        };
        let began = Instant::now();
        loop {
            let now_ms = unix_ms(SystemTime::now());
            match latest.filter(|&(until_ms, _)| now_ms <= until_ms) {
                None => return Ok(now_ms),
                Some((until_ms, name)) if began.elapsed() > CLOCK_PATIENCE => {
                    return Err(IssueError::Failed(format!(
                        "{} was revoked at a time that this machine's clock has not reached: {} s from now",
                        rekey_text::quote(name.as_str()),
                        (until_ms - now_ms) / 1000 + 1
                    )));
                }
                Some(_) => sleep(TICK).await,
            }
        }
    }
}
