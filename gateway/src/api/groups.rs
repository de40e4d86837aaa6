//! The calls about groups as wholes.

use axum::body::Body;
use rekey_admin::messages::{CreateGroup, Done, Groups};
use rekey_keytree::Scheme;

use super::call::{Answer, Call, created, ok};
use super::error::ApiError;

pub async fn list(call: &mut Call, _: Body) -> Answer {
    let mut groups = call.operations().groups().await?;
    groups.retain(|group| call.may_see(&group.name));
    ok(Groups { groups })
}

pub async fn create(call: &mut Call, body: Body) -> Answer {
    let CreateGroup { name, scheme, open } = call.read(body).await?;
    let name = call.group_named(&name)?;
    let scheme = scheme.map_or(Ok(Scheme::default()), |name| name.parse());
    let scheme = scheme
        .and_then(Scheme::served)
        .map_err(ApiError::bad_request)?;
    call.audit.detail = Some(format!(
        "{scheme}, {}",
        if open { "open" } else { "closed" }
    ));
    created(call.operations().create_group(name, scheme, open).await?)
}

pub async fn show(call: &mut Call, _: Body) -> Answer {
    ok(call.operations().group(call.group()?).await?)
}

pub async fn delete(call: &mut Call, _: Body) -> Answer {
    call.operations().delete_group(call.group()?).await?;
    ok(Done {})
}

pub async fn rotate(call: &mut Call, _: Body) -> Answer {
    let rotated = call.operations().rotate(call.group()?).await?;
    call.audit.epoch = Some(rotated.epoch);
    ok(rotated)
}
