//! The calls about groups as wholes.

use axum::body::Body;
use rekey_admin::SettingsChange;
use rekey_admin::messages::{CreateGroup, Done, Groups};
use rekey_keytree::Scheme;
use serde_json::json;

use super::call::{Answer, Call, created, ok};
use super::error::ApiError;

pub async fn list(call: &mut Call, _: Body) -> Answer {
    let mut groups = call.operations().groups().await?;
    groups.retain(|group| call.may_see(&group.name));
    ok(Groups { groups })
}

pub async fn create(call: &mut Call, body: Body) -> Answer {
    let CreateGroup {
        name,
        scheme,
        open,
        settings,
    } = call.read(body).await?;
    let name = call.group_named(&name)?;
    let scheme = scheme.map_or(Ok(Scheme::default()), |name| name.parse());
    let scheme = scheme
        .and_then(Scheme::served)
        .map_err(ApiError::bad_request)?;
    let mut detail = format!("{scheme}, {}", if open { "open" } else { "closed" });
    if !settings.is_empty() {
        detail += &format!(", {}", json!(settings));
    }
    call.audit.detail = Some(detail);
    created(
        call.operations()
            .create_group(name, scheme, open, &settings)
            .await?,
    )
}

pub async fn set(call: &mut Call, body: Body) -> Answer {
    let name = call.group()?;
    let change: SettingsChange = call.read(body).await?;
    call.audit.detail = Some(json!(change).to_string());
    ok(call.operations().set_group(name, &change).await?)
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
