//! Which handler takes which request, and which admins may make it. A test holds
//! [`rekey_admin::openapi`] to this table.

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::routing::{MethodFilter, MethodRouter};
use prometheus::IntCounterVec;
use rekey_text::quote;

use super::call::Action::{self, Audited, Routine};
use super::call::{Answer, Call, Connection, Handler, ok};
use super::error::ApiError;
use super::rights::Needs::{self, AnyAdmin, Everything, ReadAll, ReadGroup, WriteGroup};
use super::{backup, cluster, credentials, groups, members, names};

/// Also makes each call's counter show from the start.
#[rustfmt::skip]
pub fn router(counted: &IntCounterVec) -> Router<Connection> {
    let path = || Methods { counted, names: Vec::new(), router: MethodRouter::new() };
    let paths = [
        ("/v1/status", path().get(Routine("status"), AnyAdmin, cluster::gateway_status)),
        ("/v1/groups", path()
            .get_with(Routine("group_list"), AnyAdmin, &["limit", "after"], groups::list)
            .post(Audited("group_create"), WriteGroup, groups::create)),
        ("/v1/groups/{group}", path()
            .get(Routine("group_show"), ReadGroup, groups::show)
            .delete(Audited("group_delete"), WriteGroup, groups::delete)),
        ("/v1/groups/{group}/settings", path().on(Method::PATCH, Audited("group_set"), WriteGroup, &[], groups::set)),
        ("/v1/groups/{group}/rotate", path().post(Audited("group_rotate"), WriteGroup, groups::rotate)),
        ("/v1/groups/{group}/members", path()
            .get_with(Audited("member_list"), ReadGroup, &["limit", "after", "never_enrolled"], members::list)),
        ("/v1/groups/{group}/changes", path().post(Audited("member_change"), WriteGroup, members::change)),
        ("/v1/members/{name}", path().get_with(Audited("member_show"), AnyAdmin, &["limit", "after"], names::show)),
        ("/v1/credentials", path()
            .get_with(Audited("credential_list"), ReadAll, &["limit", "after", "name", "state", "expiring_within_seconds"], credentials::list)
            .post(Audited("credential_issue"), Everything, credentials::issue)),
        ("/v1/credentials/batch", path().post(Audited("credential_issue_batch"), Everything, credentials::issue_batch)),
        ("/v1/invitations", path().post(Audited("credential_invite"), Everything, credentials::invite)),
        ("/v1/revocations", path().post(Audited("credential_revoke"), Everything, names::revoke)),
        ("/v1/backup", path().get(Audited("backup"), Everything, backup::stream)),
        ("/v1/openapi.json", path().get(Routine("openapi"), AnyAdmin, describe)),
        ("/v1/cluster", path().get(Routine("cluster_status"), ReadAll, cluster::status)),
        ("/v1/cluster/drain", path().post(Audited("cluster_drain"), Everything, cluster::drain)),
        ("/v1/cluster/resume", path().post(Audited("cluster_resume"), Everything, cluster::resume)),
        ("/v1/cluster/forget", path().post(Audited("cluster_forget"), Everything, cluster::forget)),
    ];
    paths.into_iter().fold(Router::new().fallback(no_such_path), add)
}

/// The methods of one path.
struct Methods<'a> {
    counted: &'a IntCounterVec,
    names: Vec<String>,
    router: MethodRouter<Connection>,
}

impl Methods<'_> {
    fn get(self, action: Action, needs: Needs, handler: impl for<'a> Handler<'a>) -> Self {
        self.get_with(action, needs, &[], handler)
    }

    fn get_with(
        self,
        action: Action,
        needs: Needs,
        parameters: &'static [&'static str],
        handler: impl for<'a> Handler<'a>,
    ) -> Self {
        self.on(Method::GET, action, needs, parameters, handler)
    }

    fn post(self, action: Action, needs: Needs, handler: impl for<'a> Handler<'a>) -> Self {
        self.on(Method::POST, action, needs, &[], handler)
    }

    fn delete(self, action: Action, needs: Needs, handler: impl for<'a> Handler<'a>) -> Self {
        self.on(Method::DELETE, action, needs, &[], handler)
    }

    fn on(
        mut self,
        method: Method,
        action: Action,
        needs: Needs,
        parameters: &'static [&'static str],
        handler: impl for<'a> Handler<'a>,
    ) -> Self {
        self.counted.with_label_values(&[action.name(), "ok"]);
        self.names.push(method.to_string());
        let filter = MethodFilter::try_from(method).expect("a standard method");
        self.router = self.router.on(
            filter,
            move |State(connection): State<Connection>, request: Request| {
                connection.carry_out(action, needs, parameters, request, handler)
            },
        );
        self
    }
}

fn add(router: Router<Connection>, (path, methods): (&str, Methods<'_>)) -> Router<Connection> {
    let message = format!("this path takes {}", methods.names.join(" or "));
    let wrong_method = move |State(connection): State<Connection>, request: Request| {
        let error = ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "no_such_call", &message);
        connection.refuse(request, error)
    };
    // Left alone, HEAD would run the handler of GET, and so make a whole backup for nobody.
    let methods = methods
        .router
        .head(wrong_method.clone())
        .fallback(wrong_method);
    match path.replace("{group}", "").replace("{name}", "") {
        // An empty name, as a script's unset variable gives, is a bad name and not a bad path.
        unnamed if unnamed != path => router.route(&unnamed, methods.clone()),
        _ => router,
    }
    .route(path, methods)
}

async fn describe(_: &mut Call, _: Body) -> Answer {
    ok(rekey_admin::openapi::document())
}

async fn no_such_path(
    State(connection): State<Connection>,
    request: Request,
) -> axum::response::Response {
    let message = format!("the API has no path {}", quote(request.uri().path()));
    let error = ApiError::new(StatusCode::NOT_FOUND, "no_such_call", message);
    connection.refuse(request, error).await
}
