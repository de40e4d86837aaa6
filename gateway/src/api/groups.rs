//! The calls about groups as wholes.

use axum::body::Body;
use rekey_admin::messages::{CreateGroup, Done, Groups};
use rekey_admin::{Group, SettingsChange};
use rekey_engine::EngineError;
use rekey_keytree::Scheme;
use serde_json::json;

use super::call::{Answer, Call, created, ok};
use super::error::ApiError;
use crate::operations::OperationError;

pub async fn list(call: &mut Call, _: Body) -> Answer {
    let page = call.query.page()?;
    let mut groups = call.operations().groups(call.scope()).await?;
    let next = page.cut(&mut groups, |group| &group.name);
    ok(Groups { groups, next })
}

pub async fn create(call: &mut Call, body: Body) -> Answer {
    let CreateGroup {
        name,
        scheme,
        open,
        settings,
        if_not_exists,
    } = call.read(body).await?;
    let name = call.group_named(&name)?;
    let scheme = scheme.map_or(Ok(Scheme::default()), |name| name.parse());
    let scheme = scheme
        .and_then(Scheme::served)
        .map_err(ApiError::bad_request)?;
    let mut detail = format!("{scheme}, {}", access(open));
    if !settings.is_empty() {
        detail += &format!(", {}", json!(settings));
    }
    call.audit.detail = Some(detail);
    let operations = call.operations();
    match operations
        .create_group(name.clone(), scheme, open, &settings)
        .await
    {
        Err(exists @ OperationError::Engine(EngineError::GroupExists(_))) if if_not_exists => {
            let group = operations.group(name).await?;
            match difference(&group, scheme, open, &settings) {
                None => {
                    call.audit.detail = Some("it existed already".to_owned());
                    ok(group)
                }
                Some(difference) => {
                    let mut refusal = ApiError::from(exists);
                    refusal.message += &format!(", but {difference}");
                    Err(refusal)
                }
            }
        }
        made => created(made?),
    }
}

/// How a group is not as asked. A setting that is not asked for may have any value.
fn difference(
    group: &Group,
    scheme: Scheme,
    open: bool,
    settings: &SettingsChange,
) -> Option<String> {
    if group.scheme != scheme.to_string() {
        return Some(format!("its scheme is {}, not {scheme}", group.scheme));
    }
    if group.open != open {
        return Some(format!("it is {}", access(group.open)));
    }
    let (own, asked) = (json!(group.own_settings), json!(settings));
    let (name, asked) = asked
        .as_object()?
        .iter()
        .find(|&(name, asked)| own[name] != *asked)?;
    Some(format!("its own {name} is {}, not {asked}", own[name]))
}

fn access(open: bool) -> &'static str {
    if open { "open" } else { "closed" }
}

pub async fn set(call: &mut Call, body: Body) -> Answer {
    let name = call.group()?;
    let change: SettingsChange = call.read(body).await?;
    call.audit.detail = Some(json!(change).to_string());
    call.may_set(&change)?;
    ok(call.operations().set_group(name, &change).await?)
}

pub async fn show(call: &mut Call, _: Body) -> Answer {
    ok(call.operations().group(call.group()?).await?)
}

pub async fn delete(call: &mut Call, _: Body) -> Answer {
    let (operations, name) = (call.operations(), call.group()?);
    // A restore must tell this group from an earlier or later one of its name.
    call.audit.id = Some(operations.group(name.clone()).await?.id);
    operations.delete_group(name).await?;
    ok(Done {})
}

pub async fn rotate(call: &mut Call, _: Body) -> Answer {
    let rotated = call.operations().rotate(call.group()?).await?;
    call.audit.epoch = Some(rotated.epoch);
    ok(rotated)
}
