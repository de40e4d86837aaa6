//! What the engine and the cluster know, as the admin API's answers.

use std::time::{Duration, SystemTime};

use rekey_admin::{ClusterStatus, EtcdMember, Gateway, Group, Outcome, Sent, Status};
use rekey_cluster::Report;
use rekey_engine::{self as engine, GroupInfo, Totals};

use crate::group_settings;
use crate::literal::answer;
use crate::pki::Pki;

pub fn status(engine: &engine::Status, pki: &Pki, interface: &str, uptime: Duration) -> Status {
    answer!(Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        uptime_seconds: uptime.as_secs(),
        problem: engine.problem(),
        warning: engine.warning.clone(),
        groups: engine.groups,
        members: engine.members,
        revocations: engine.revocations,
        queued: engine.queued,
        unsent_epochs: engine.unsent_epochs,
        sent: sent(engine.sent),
        shards: engine.shards,
        kernel: engine.kernel.to_owned(),
        transport: engine.transport.to_owned(),
        interface: interface.to_owned(),
        enrolment: pki.addresses.members.clone(),
        can_issue: pki.can_issue(),
        certificate_expires: date(pki.expires),
    })
}

pub fn group(info: GroupInfo) -> Group {
    answer!(Group {
        name: info.name.to_string(),
        id: info.id.to_string(),
        scheme: info.scheme.to_string(),
        open: info.open,
        epoch: info.epoch.0,
        members: info.members,
        height: info.height,
        fingerprint: info.fingerprint.map(|fingerprint| fingerprint.to_string()),
        key_age_ms: info.key_age.as_millis() as u64,
        queued: info.queued,
        sent: sent(info.sent),
        settings: group_settings::show(info.settings),
        own_settings: group_settings::show(info.own_settings),
        head_address: info.head_address,
        lane_addresses: info.lane_addresses,
        sources: info.sources,
    })
}

pub fn outcome(outcome: engine::Outcome) -> Outcome {
    match outcome {
        engine::Outcome::Added => Outcome::Added,
        engine::Outcome::AlreadyMember => Outcome::AlreadyMember,
        engine::Outcome::Evicted => Outcome::Evicted,
        engine::Outcome::NotAMember => Outcome::NotAMember,
        engine::Outcome::GroupFull => Outcome::GroupFull,
    }
}

pub fn cluster(report: Report) -> ClusterStatus {
    let gateways = report.gateways.into_iter().map(|gateway| {
        answer!(Gateway {
            name: gateway.name,
            state: gateway.state,
            enrolment: gateway.enrolment,
            groups: gateway.groups,
            version: gateway.version,
            members: gateway.members,
            standby_groups: gateway.standby_groups,
            standby_lag_epochs: gateway.standby_lag_epochs,
            problem: gateway.problem,
        })
    });
    let etcd = report.etcd.into_iter().map(|member| {
        answer!(EtcdMember {
            endpoint: member.endpoint,
            state: member.state,
            version: member.version,
            size_bytes: member.size_bytes,
            problem: member.problem,
        })
    });
    answer!(ClusterStatus {
        gateway: report.gateway,
        problem: report.problem,
        groups: report.groups,
        unowned_groups: report.unowned_groups,
        gateways: gateways.collect(),
        etcd: etcd.collect(),
    })
}

pub fn date(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

fn sent(totals: Totals) -> Sent {
    answer!(Sent {
        epochs: totals.epochs,
        changes: totals.changes,
        wraps: totals.wraps,
        packets: totals.packets,
        bytes: totals.bytes,
        member_bytes: totals.member_bytes,
        epochs_over_budget: totals.epochs_over_budget,
    })
}
