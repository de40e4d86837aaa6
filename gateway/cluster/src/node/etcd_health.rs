//! Asks each member of etcd how it is, for the metrics and for `cluster status`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::etcd::messages::StatusResponse;
use crate::etcd::{Access, Etcd, EtcdError, Sizes};
use crate::lock::locked;
use crate::node::Node;
use crate::storage::layout::Control;

const EVERY: Duration = Duration::from_secs(1);
/// For what costs etcd more: its metrics page, and the list of alarms, which goes through its log.
const COSTLY_EVERY: Duration = Duration::from_secs(10);
const ANSWER_WITHIN: Duration = Duration::from_secs(2);

/// One of the endpoints of etcd, as of its last check.
#[derive(Clone, Debug, Default)]
pub struct EtcdMember {
    pub endpoint: String,
    /// `leader`, `follower`, `learner`, `leaderless` or `down`; or `up` for one that serves reads
    /// and keeps its status from us.
    pub state: String,
    pub version: Option<String>,
    pub size_bytes: u64,
    pub problem: Option<String>,
}

/// The checks of one endpoint, and their last results.
struct Probe {
    etcd: Etcd,
    access: Arc<Access>,
    /// One that this gateway may read.
    key: Vec<u8>,
    costly_due: Instant,
    member: EtcdMember,
    sizes: Sizes,
    alarms: usize,
}

pub async fn watch(node: Arc<Node>, access: Arc<Access>) {
    let key = node.storage.layout.key(Control::Identity);
    let probe = |endpoint: &String| Probe::new(&access, endpoint, key.clone());
    let mut probes: Vec<_> = access.endpoints.iter().map(probe).collect();
    loop {
        let checks: JoinSet<_> = probes.into_iter().map(Probe::check).collect();
        probes = checks.join_all().await;
        probes.sort_by(|a, b| a.member.endpoint.cmp(&b.member.endpoint));
        publish(&node, &probes);
        tokio::time::sleep(EVERY).await;
    }
}

fn publish(node: &Node, probes: &[Probe]) {
    let metrics = &node.storage.metrics;
    let members: Vec<_> = probes.iter().map(|probe| probe.member.clone()).collect();
    for member in &members {
        let up = metrics.etcd_up.with_label_values(&[&member.endpoint]);
        up.set((member.state != "down").into());
    }
    let serves = |member: &EtcdMember| matches!(&*member.state, "leader" | "follower" | "up");
    metrics
        .etcd_has_leader
        .set(members.iter().any(serves).into());
    let alarms = probes.iter().map(|probe| probe.alarms).max();
    metrics.etcd_alarms.set(alarms.unwrap_or(0) as i64);
    let size = members.iter().map(|member| member.size_bytes).max();
    metrics.etcd_size.set(size.unwrap_or(0) as i64);
    let quotas = probes.iter().map(|probe| probe.sizes.quota_bytes);
    metrics
        .etcd_quota
        .set(quotas.filter(|&quota| quota > 0).min().unwrap_or(0) as i64);
    *locked(&node.etcd_members) = members;
}

impl Probe {
    fn new(access: &Arc<Access>, endpoint: &str, key: Vec<u8>) -> Self {
        Self {
            etcd: Etcd::over(access, vec![endpoint.to_owned()], &Handle::current()),
            access: access.clone(),
            key,
            costly_due: Instant::now(),
            member: EtcdMember {
                endpoint: endpoint.to_owned(),
                ..EtcdMember::default()
            },
            sizes: Sizes::default(),
            alarms: 0,
        }
    }

    async fn check(mut self) -> Self {
        let costly = Instant::now() >= self.costly_due;
        self.member = EtcdMember {
            endpoint: self.member.endpoint,
            ..EtcdMember::default()
        };
        let checked = match self.etcd.try_status(ANSWER_WITHIN).await {
            Ok(status) => Ok(self.take(status, costly).await),
            Err(error) if error.is_denial() => self.check_without_status(costly).await,
            Err(error) => Err(error),
        };
        let state = checked.unwrap_or_else(|error| {
            let state = error.state_of_member();
            (self.member.problem, self.alarms) = (Some(error.cause), 0);
            state
        });
        self.member.state = state.into();
        if costly && state != "down" {
            self.costly_due = Instant::now() + COSTLY_EVERY;
        }
        self
    }

    /// Returns the state.
    async fn take(&mut self, status: StatusResponse, costly: bool) -> &'static str {
        match u64::try_from(status.quota_bytes) {
            Ok(quota @ 1..) => self.sizes.quota_bytes = quota,
            _ if costly => self.fetch_sizes().await,
            _ => {}
        }
        self.alarms = status
            .errors
            .iter()
            .filter(|error| error.contains("alarm:"))
            .count();
        self.member.version = Some(status.version);
        self.member.size_bytes = status.size_bytes.try_into().unwrap_or(0);
        self.member.problem = (!status.errors.is_empty()).then(|| status.errors.join("; "));
        match status.leader {
            0 => "leaderless",
            _ if status.is_learner => "learner",
            leader if leader == status.header.member_id => "leader",
            _ => "follower",
        }
    }

    /// Some releases give the status to root alone. A linearizable read shows a leader as well.
    async fn check_without_status(&mut self, costly: bool) -> Result<&'static str, EtcdError> {
        self.etcd.try_get(self.key.clone(), ANSWER_WITHIN).await?;
        if costly {
            self.fetch_sizes().await;
            // A few of those releases deny this too.
            self.alarms = self
                .etcd
                .try_alarms(ANSWER_WITHIN)
                .await
                .unwrap_or(self.alarms);
        }
        self.member.size_bytes = self.sizes.size_bytes;
        self.member.problem = (self.alarms > 0).then(|| "it has raised an alarm".to_owned());
        Ok("up")
    }

    async fn fetch_sizes(&mut self) {
        let fetched = Sizes::fetch(&self.access, &self.member.endpoint);
        if let Ok(Some(sizes)) = timeout(ANSWER_WITHIN, fetched).await {
            self.sizes = sizes;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::etcd::messages::{Alarms, RangeResponse};
    use crate::etcd::{frame, scripted};

    const DENIED: scripted::Reply = Err((7, "etcdserver: permission denied"));

    #[tokio::test]
    async fn member_that_keeps_its_status_for_root_is_judged_by_a_read() {
        let (read, alarm) = (
            frame(&RangeResponse::default()),
            frame(&Alarms {
                raised: vec![Vec::new()],
            }),
        );
        for (read, alarms, expected) in [
            (Ok(read.clone()), DENIED, ("up", 0)),
            (Ok(read), Ok(alarm), ("up", 1)),
            (
                Err((14, "etcdserver: no leader")),
                DENIED,
                ("leaderless", 0),
            ),
            (DENIED, DENIED, ("down", 0)),
        ] {
            let endpoint = scripted::member(move |method, _| match method {
                "KV/Range" => read.clone(),
                "Maintenance/Alarm" => alarms.clone(),
                _ => DENIED,
            });
            let probe = Probe::new(
                &scripted::access(Vec::new()),
                &endpoint.await,
                b"key".into(),
            );
            let probe = probe.check().await;
            assert_eq!((&*probe.member.state, probe.alarms), expected);
        }
    }
}
