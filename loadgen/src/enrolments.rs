//! The timed run of `--pattern enrol`: whole TLS handshakes that each fetch a member's keys.

use std::time::Instant;

use rekey_member::probe::Faults;
use tokio::task::JoinSet;
use tokio::time::sleep_until;

use crate::churn::Offered;
use crate::failure::{Failure, failed};
use crate::gateway::Gateway;
use crate::load::schedule::Stream;
use crate::metrics::Metrics;
use crate::probes::Probes;

const AT_ONCE: usize = 32;

/// Enrols under the probes' names in turn, and hangs up as soon as the key is there.
pub async fn run(
    mut stream: Stream,
    gateway: &Gateway,
    probes: &Probes,
    metrics: &Metrics,
) -> Result<Offered, Failure> {
    let members: Vec<_> = probes.members().collect();
    let mut members = members.iter().cycle();
    let (mut offered, mut enrolling) = (Offered::default(), JoinSet::new());
    let mut streaming = true;
    while streaming || !enrolling.is_empty() {
        let now = Instant::now();
        while streaming
            && enrolling.len() < AT_ONCE
            && stream.waiting(now) > 0
            && let Some(&(group, name)) = members.next()
        {
            let (dues, member) = (
                stream.take(1, now),
                gateway.enrol(group, name, Faults::default()),
            );
            enrolling.spawn(async move { member.await.map(|_| (dues, Instant::now())) });
            offered.count += 1;
            metrics.offered.inc();
        }
        metrics.backlog.set(stream.backlog(now) as i64);
        streaming = now < stream.end();
        tokio::select! {
            Some(ended) = enrolling.join_next() => {
                let (dues, done) = ended.map_err(failed)??;
                offered.answers.record(dues, done);
            }
            () = sleep_until(stream.time_for(1).into()), if streaming && enrolling.len() < AT_ONCE => {}
            else => {}
        }
    }
    let now = Instant::now();
    offered.missed = stream.backlog(now);
    if offered.missed > 0 {
        offered
            .answers
            .record(stream.take(offered.missed, now), now);
    }
    Ok(offered)
}
