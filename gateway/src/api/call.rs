//! One admin call, and what every call goes through: authorisation, audit and metrics.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use prometheus::IntCounterVec;
use rekey_admin::{MAX_NAMES, SettingsChange};
use rekey_serve::Throttle;
use rekey_text::quote;
use rekey_wire::{GroupName, MemberName};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use super::audit::Audit;
use super::body;
use super::caller::Caller;
use super::error::ApiError;
use super::query::Query;
use super::rights::{self, Needs};
use crate::operations::Operations;
use crate::pki::Scope;

/// Bodies of bulk calls that are in memory at once.
const BULK_BYTES_AT_ONCE: usize = 512 << 20;
/// Lists of members that are being copied out at once.
const LISTS_AT_ONCE: usize = 2;

pub type Answer = Result<Response, ApiError>;

/// An `async fn(&mut Call, Body) -> Answer`.
pub trait Handler<'a>:
    Fn(&'a mut Call, Body) -> Self::Future + Copy + Send + Sync + 'static
{
    type Future: Future<Output = Answer> + Send;
}

impl<'a, F, Answered> Handler<'a> for F
where
    F: Fn(&'a mut Call, Body) -> Answered + Copy + Send + Sync + 'static,
    Answered: Future<Output = Answer> + Send,
{
    type Future = Answered;
}

/// A kind of call, under its name in audit lines and metrics.
#[derive(Clone, Copy)]
pub enum Action {
    Audited(&'static str),
    /// Scripts poll these, and they neither change nor list anyone.
    Routine(&'static str),
}

/// What all calls use.
pub struct Shared {
    pub operations: Arc<Operations>,
    pub counted: IntCounterVec,
    // Calls that would take too much memory together wait their turn at these.
    pub bulk_bytes: Semaphore,
    pub names: Semaphore,
    pub lists: Semaphore,
    pub backups: Arc<Semaphore>,
    forbidden_log: Throttle,
}

/// The router's state.
#[derive(Clone)]
pub struct Connection {
    pub shared: Arc<Shared>,
    pub caller: Arc<Caller>,
}

pub struct Call {
    pub shared: Arc<Shared>,
    pub audit: Audit,
    /// As it was sent, with no escape undone.
    pub path: String,
    /// Only parameters that the route takes.
    pub query: Query,
    caller: Arc<Caller>,
}

impl Action {
    pub fn name(self) -> &'static str {
        let (Self::Audited(name) | Self::Routine(name)) = self;
        name
    }
}

impl Shared {
    pub fn new(operations: Arc<Operations>, counted: IntCounterVec) -> Self {
        Self {
            operations,
            counted,
            bulk_bytes: Semaphore::new(BULK_BYTES_AT_ONCE),
            names: Semaphore::new(2 * MAX_NAMES),
            lists: Semaphore::new(LISTS_AT_ONCE),
            backups: Arc::new(Semaphore::new(1)),
            forbidden_log: Throttle::default(),
        }
    }
}

impl Connection {
    /// Has `handler` answer, if the caller may call.
    pub async fn carry_out(
        self,
        action: Action,
        needs: Needs,
        parameters: &'static [&'static str],
        request: Request,
        handler: impl for<'a> Handler<'a>,
    ) -> Response {
        let mut call = Call::new(self, &request);
        // On a task of its own, a call is finished and audited even if its caller hangs up.
        let answer = tokio::spawn(async move {
            let answer = async {
                call.authorise().await?;
                let query = request.uri().query().unwrap_or_default();
                let checked = call
                    .check(needs)
                    .and_then(|()| Query::parse(query, parameters).map(|query| call.query = query));
                if let Err(refusal) = checked {
                    // Hanging up on a long upload would keep the reason from an admin.
                    body::discard(request.into_body()).await;
                    return Err(refusal);
                }
                handler(&mut call, request.into_body()).await
            };
            let answer = answer.await;
            call.finish(action, answer)
        });
        answer
            .await
            .unwrap_or_else(|cause| ApiError::internal(cause).into_response())
    }

    /// Answers a request that fits no route. Only an admin is told what is wrong with it.
    pub async fn refuse(self, request: Request, error: ApiError) -> Response {
        let call = Call::new(self, &request);
        let answer = call.authorise().await.and(Err(error));
        call.finish(Action::Routine("unknown"), answer)
    }
}

impl Call {
    pub fn operations(&self) -> Arc<Operations> {
        self.shared.operations.clone()
    }

    /// A handler asks again after each wait that the caller can draw out.
    pub async fn authorise(&self) -> Result<(), ApiError> {
        self.caller.authorise(&self.shared.operations).await
    }

    /// Reads a small JSON body.
    pub async fn read<T: DeserializeOwned>(&self, body: Body) -> Result<T, ApiError> {
        let request = body::small(body).await?;
        self.authorise().await?;
        Ok(request)
    }

    /// The group in a path that begins `/v1/groups/`.
    pub fn group(&mut self) -> Result<GroupName, ApiError> {
        let name = self.path.split('/').nth(3).unwrap_or_default().to_owned();
        self.group_named(&name)
    }

    /// Fails unless the caller's rights include the group.
    pub fn group_named(&mut self, text: &str) -> Result<GroupName, ApiError> {
        let name = GroupName::new(text)
            .map_err(|cause| ApiError::bad_request(format!("group {}: {cause}", quote(text))))?;
        self.audit.group = Some(name.to_string());
        rights::check_group(self.caller.scope(), name.as_str())?;
        Ok(name)
    }

    /// Fails unless the caller may change a group's settings so.
    pub fn may_set(&self, change: &SettingsChange) -> Result<(), ApiError> {
        rights::check_settings(self.caller.is_local(), change)
    }

    /// The caller's limits. An answer mentions no group beyond them.
    pub fn scope(&self) -> &Scope {
        self.caller.scope()
    }

    pub fn may_see_credentials(&self) -> bool {
        Needs::ReadAll.check(self.caller.scope()).is_ok()
    }

    pub fn member_named(&mut self, text: &str) -> Result<MemberName, ApiError> {
        let name = MemberName::new(text)
            .map_err(|cause| ApiError::bad_request(format!("{}: {cause}", quote(text))))?;
        self.audit.name = Some(name.to_string());
        Ok(name)
    }

    fn check(&mut self, needs: Needs) -> Result<(), ApiError> {
        if !self.caller.scope().is_full() && self.path.starts_with("/v1/groups/") {
            self.group()?;
        }
        needs.check(self.caller.scope())
    }

    fn new(Connection { shared, caller }: Connection, request: &Request) -> Self {
        Self {
            shared,
            audit: Audit::default(),
            path: request.uri().path().to_owned(),
            query: Query::default(),
            caller,
        }
    }

    fn finish(self, action: Action, answer: Answer) -> Response {
        let error = answer.as_ref().err();
        let result = error.map_or("ok", |error| error.code);
        let forbidden = error.is_some_and(|error| error.status == StatusCode::FORBIDDEN);
        self.shared
            .counted
            .with_label_values(&[action.name(), result])
            .inc();
        let is_audited = if forbidden {
            self.shared.forbidden_log.allows()
        } else {
            matches!(action, Action::Audited(_))
        };
        if is_audited {
            let message = error.map(|error| error.message.as_str());
            self.audit
                .write(&self.caller.who, action.name(), result, message);
        }
        let mut response = answer.into_response();
        if forbidden {
            response
                .headers_mut()
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}

pub fn ok(answer: impl Serialize) -> Answer {
    Ok(Json(answer).into_response())
}

pub fn created(answer: impl Serialize) -> Answer {
    Ok((StatusCode::CREATED, Json(answer)).into_response())
}
