//! The calls about gateways: this one's status, and those of its cluster.

use axum::body::Body;
use rekey_admin::messages::WhichGateway;
use rekey_cluster::Cluster;

use super::call::{Answer, Call, ok};
use super::error::ApiError;
use crate::answers;

pub async fn gateway_status(call: &mut Call, _: Body) -> Answer {
    ok(call.operations().status().await?)
}

pub async fn status(call: &mut Call, _: Body) -> Answer {
    report(call.operations().cluster()?).await
}

pub async fn drain(call: &mut Call, body: Body) -> Answer {
    let (cluster, gateway) = target(call, body).await?;
    cluster.drain(gateway.as_deref()).await?;
    report(&cluster).await
}

pub async fn resume(call: &mut Call, body: Body) -> Answer {
    let (cluster, gateway) = target(call, body).await?;
    cluster.resume(gateway.as_deref()).await?;
    report(&cluster).await
}

pub async fn forget(call: &mut Call, body: Body) -> Answer {
    let (cluster, gateway) = target(call, body).await?;
    cluster.forget(gateway.as_deref()).await?;
    report(&cluster).await
}

/// The cluster, and the gateway that the body names.
async fn target(call: &mut Call, body: Body) -> Result<(Cluster, Option<String>), ApiError> {
    let WhichGateway { gateway } = call.read(body).await?;
    let cluster = call.operations().cluster()?.clone();
    call.audit.name = gateway.as_ref().map(|name| name.chars().take(64).collect());
    Ok((cluster, gateway))
}

async fn report(cluster: &Cluster) -> Answer {
    ok(answers::cluster(cluster.report().await))
}
