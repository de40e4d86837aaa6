//! The calls that issue and list credentials.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use axum::body::Body;
use rekey_admin::credentials::{
    CredentialPage, Invite, Issue, IssueBatch, IssuedFiles, IssuedText,
};
use rekey_admin::{
    DEFAULT_INVITATION_TIME, MAX_ADMIN_GROUPS, MAX_BATCH_BYTES, MAX_BATCH_NAMES, Role,
    check_invitation_time, check_lifetime,
};
use rekey_audit::List;
use rekey_identity::{CertificateRequest, Cursor, Filter, Order, Purpose, Scope};
use rekey_text::quote;
use rekey_wire::{GroupName, MemberName};
use serde::de::DeserializeOwned;

use super::body;
use super::call::{Answer, Call, created, ok};
use super::error::ApiError;
use super::query::Page;
use crate::answers::date;
use crate::operations::OperationError;

pub async fn issue(call: &mut Call, body: Body) -> Answer {
    let request: Issue = call.read(body).await?;
    let name = call.member_named(&request.name)?;
    let valid_for = lifetime(call, request.lifetime_seconds)?;
    let scope = scope(&request)?;
    let purpose = match request.role {
        Role::Member if scope.is_full() => Purpose::Member(request.renewable.then_some(valid_for)),
        Role::Member => {
            return Err(ApiError::bad_request(
                "only an admin has groups or is read-only",
            ));
        }
        Role::Admin if request.renewable => {
            return Err(ApiError::bad_request(
                "only a member's credential can be renewable",
            ));
        }
        Role::Admin => Purpose::Admin(scope),
    };
    let csr = request
        .csr
        .map(|csr| CertificateRequest::parse(csr.as_bytes()));
    let order = Order {
        names: vec![name],
        purpose,
        valid_for,
        request: csr
            .transpose()
            .map_err(|cause| ApiError::bad_request(format!("csr: {cause}")))?,
    };
    let IssuedFiles { expires, files } = carry_out(call, order).await?;
    created(IssuedText {
        expires,
        credential: files.into_iter().collect(),
    })
}

pub async fn issue_batch(call: &mut Call, body: Body) -> Answer {
    let request: IssueBatch = read_batch(call, body).await?;
    let valid_for = lifetime(call, request.lifetime_seconds)?;
    let order = Order {
        names: names(call, &request.names)?,
        purpose: Purpose::Member(request.renewable.then_some(valid_for)),
        valid_for,
        request: None,
    };
    created(carry_out(call, order).await?)
}

pub async fn invite(call: &mut Call, body: Body) -> Answer {
    let request: Invite = read_batch(call, body).await?;
    let valid_for = request.valid_seconds.map(Duration::from_secs);
    let valid_for = check_invitation_time(valid_for.unwrap_or(DEFAULT_INVITATION_TIME));
    let order = Order {
        names: names(call, &request.names)?,
        purpose: Purpose::Invitation(lifetime(call, request.lifetime_seconds)?),
        valid_for: valid_for.map_err(ApiError::bad_request)?,
        request: None,
    };
    created(carry_out(call, order).await?)
}

pub async fn list(call: &mut Call, _: Body) -> Answer {
    let name = call.query.get("name").map(str::to_owned);
    let filter = Filter {
        name: name.map(|name| call.member_named(&name)).transpose()?,
        state: parameter(call, "state")?,
        expiring_within: parameter(call, "expiring_within_seconds")?.map(Duration::from_secs),
    };
    let Page { limit, after } = call.query.page()?;
    let after = after.map(str::parse::<Cursor>).transpose();
    let after =
        after.map_err(|()| ApiError::bad_request("after must be an earlier answer's next"))?;
    let operations = call.operations();
    let limit = Some(limit).filter(|&limit| limit < usize::MAX);
    let page = operations.credentials().list(filter, after, limit);
    let (credentials, next) = page.await.map_err(OperationError::from)?;
    ok(CredentialPage {
        credentials,
        next: next.map(|next| next.to_string()),
    })
}

async fn carry_out(call: &mut Call, order: Order) -> Result<IssuedFiles, ApiError> {
    let (operations, what) = (call.operations(), describe(&order));
    let batch = operations
        .credentials()
        .issue(operations.pki(), order)
        .await;
    let batch = batch?;
    let expires = date(batch.expires);
    call.audit.detail = Some(format!("{what} until {expires}"));
    Ok(IssuedFiles {
        expires,
        files: batch.files.iter().map(|file| file.to_string()).collect(),
    })
}

fn describe(order: &Order) -> String {
    let what = match &order.purpose {
        Purpose::Member(None) => "member".to_owned(),
        Purpose::Member(Some(_)) => "renewable member".to_owned(),
        Purpose::Invitation(lifetime) => format!("invitation to {} s", lifetime.as_secs()),
        Purpose::Admin(Scope { groups, read_only }) => {
            let mut what = if *read_only {
                "read-only admin"
            } else {
                "admin"
            }
            .to_owned();
            if let Some(groups) = groups {
                let groups: Vec<_> = groups.iter().map(GroupName::as_str).collect();
                what += &format!(" of {}", groups.join(","));
            }
            what
        }
    };
    what + order.request.as_ref().map_or("", |_| " from a CSR")
}

async fn read_batch<T: DeserializeOwned>(call: &Call, body: Body) -> Result<T, ApiError> {
    let request = body::parse(&body::read(body, MAX_BATCH_BYTES).await?)?;
    call.authorise().await?;
    Ok(request)
}

fn names(call: &mut Call, names: &[String]) -> Result<Vec<MemberName>, ApiError> {
    if !(1..=MAX_BATCH_NAMES).contains(&names.len()) {
        let cause = format!("this call takes from 1 to {MAX_BATCH_NAMES} names");
        return Err(ApiError::bad_request(cause));
    }
    let checked = names.iter().map(|name| call.member_named(name));
    let checked = checked.collect::<Result<Vec<_>, _>>();
    if names.len() > 1 {
        call.audit.name = None;
        call.audit.names = checked
            .is_ok()
            .then(|| List::of(names.iter().map(String::as_str)))
            .flatten();
    }
    checked
}

fn parameter<T: FromStr<Err: Display>>(call: &Call, name: &str) -> Result<Option<T>, ApiError> {
    let parsed = call.query.get(name).map(str::parse).transpose();
    parsed.map_err(|cause| ApiError::bad_request(format!("{name}: {cause}")))
}

fn lifetime(call: &Call, seconds: Option<u64>) -> Result<Duration, ApiError> {
    match seconds {
        Some(seconds) => {
            check_lifetime(Duration::from_secs(seconds)).map_err(ApiError::bad_request)
        }
        None => Ok(call.operations().pki().default_lifetime()),
    }
}

fn scope(request: &Issue) -> Result<Scope, ApiError> {
    let group = |name: &String| {
        GroupName::new(name)
            .map_err(|cause| ApiError::bad_request(format!("group {}: {cause}", quote(name))))
    };
    let groups = request.groups.as_ref();
    let groups = groups.map(|names| names.iter().map(group).collect::<Result<BTreeSet<_>, _>>());
    let groups = groups.transpose()?;
    // A certificate that names no group is one for all.
    if groups
        .as_ref()
        .is_some_and(|groups| !(1..=MAX_ADMIN_GROUPS).contains(&groups.len()))
    {
        let cause = format!("an admin can be limited to from 1 to {MAX_ADMIN_GROUPS} groups");
        return Err(ApiError::bad_request(cause));
    }
    Ok(Scope {
        groups,
        read_only: request.read_only,
    })
}
