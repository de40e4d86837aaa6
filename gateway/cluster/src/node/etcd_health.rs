//! Asks each member of etcd how it is, for the metrics and for `cluster status`.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;

use crate::etcd::{Access, Etcd};
use crate::lock::locked;
use crate::node::Node;

const EVERY: Duration = Duration::from_secs(1);
const ANSWER_WITHIN: Duration = Duration::from_secs(2);

pub async fn watch(node: Arc<Node>, access: Arc<Access>) {
    let client = |endpoint: &String| {
        (
            endpoint.clone(),
            Etcd::over(&access, vec![endpoint.clone()], &node.runtime),
        )
    };
    let (clients, metrics): (Vec<_>, _) = (
        access.endpoints.iter().map(client).collect(),
        &node.storage.metrics,
    );
    loop {
        let checks: JoinSet<_> = clients
            .iter()
            .cloned()
            .map(|(endpoint, etcd)| check(endpoint, etcd))
            .collect();
        let (mut members, alarms): (Vec<_>, Vec<_>) = checks.join_all().await.into_iter().unzip();
        members.sort_by(|a, b| a.endpoint.cmp(&b.endpoint));
        for member in &members {
            metrics
                .etcd_up
                .with_label_values(&[&member.endpoint])
                .set((member.state != "down").into());
        }
        metrics.etcd_has_leader.set(
            members
                .iter()
                .any(|member| matches!(&*member.state, "leader" | "follower"))
                .into(),
        );
        metrics
            .etcd_alarms
            .set(alarms.into_iter().max().unwrap_or(0) as i64);
        metrics.etcd_size.set(
            members
                .iter()
                .map(|member| member.size_bytes)
                .max()
                .unwrap_or(0) as i64,
        );
        *locked(&node.etcd_members) = members;
        tokio::time::sleep(EVERY).await;
    }
}

/// Also returns the number of alarms.
async fn check(endpoint: String, etcd: Etcd) -> (EtcdMember, usize) {
    let status = match etcd.try_status(ANSWER_WITHIN).await {
        Ok(status) => status,
        Err(error) => {
            return (
                EtcdMember {
                    endpoint,
                    state: "down".into(),
                    problem: Some(error.cause),
                    ..EtcdMember::default()
                },
                0,
            );
        }
    };
    let state = match status.leader {
        0 => "leaderless",
        leader if leader == status.header.member_id => "leader",
        _ => "follower",
    };
    let member = EtcdMember {
        endpoint,
        state: state.into(),
        version: Some(status.version),
        size_bytes: status.size_bytes.try_into().unwrap_or(0),
        problem: (!status.errors.is_empty()).then(|| status.errors.join("; ")),
    };
    (
        member,
        status
            .errors
            .iter()
            .filter(|error| error.contains("alarm:"))
            .count(),
    )
}

/// One of the endpoints of etcd, as of its last check.
#[derive(Clone, Debug, Default)]
pub struct EtcdMember {
    pub endpoint: String,
    /// `leader`, `follower`, `leaderless` or `down`.
    pub state: String,
    pub version: Option<String>,
    pub size_bytes: u64,
    pub problem: Option<String>,
}
