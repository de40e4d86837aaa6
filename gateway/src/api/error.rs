//! The admin API's errors: an HTTP status, a code for programs and a message for people.

use std::fmt::Display;

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use rekey_admin::messages::Problem;
use rekey_cluster::ClusterError;
use rekey_engine::EngineError;

use crate::operations::OperationError;
use crate::pki::IssueError;

#[derive(Debug)]
pub struct ApiError {
    pub status: StatusCode,
    pub code: &'static str,
    pub message: String,
}

impl ApiError {
    pub fn new(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        // A parser's message may quote a value of any length.
        Self {
            status,
            code,
            message: message.to_string().chars().take(1000).collect(),
        }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub fn internal(message: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", message)
    }
}

impl From<OperationError> for ApiError {
    fn from(error: OperationError) -> Self {
        let (status, code) = match &error {
            OperationError::Forbidden(_) => (StatusCode::FORBIDDEN, "forbidden"),
            OperationError::Issue(IssueError::Failed(_)) => return Self::internal(error),
            OperationError::Issue(_) => (StatusCode::CONFLICT, "cannot_issue"),
            OperationError::Cluster(cluster) => match cluster {
                ClusterError::NotClustered => (StatusCode::CONFLICT, "not_clustered"),
                ClusterError::NoSuchGateway { .. } => (StatusCode::NOT_FOUND, "no_such_gateway"),
                ClusterError::LastGateway(_) => (StatusCode::CONFLICT, "last_gateway"),
                ClusterError::Running(_) => (StatusCode::CONFLICT, "gateway_running"),
                ClusterError::OlderGateway(_) | ClusterError::UnknownRelease(_) => {
                    (StatusCode::CONFLICT, "upgrade_unfinished")
                }
                ClusterError::Store(_) => (StatusCode::SERVICE_UNAVAILABLE, "store_unavailable"),
            },
            OperationError::Engine(engine) => match engine {
                EngineError::NoSuchGroup(_) => (StatusCode::NOT_FOUND, "no_such_group"),
                EngineError::GroupExists(_) => (StatusCode::CONFLICT, "group_exists"),
                EngineError::TooManyGroups(_) => (StatusCode::CONFLICT, "too_many_groups"),
                EngineError::TooManyNames(_)
                | EngineError::Scheme(_)
                | EngineError::BadSetting(_) => {
                    return Self::bad_request(error);
                }
                EngineError::Busy => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
                EngineError::Store(_) => (StatusCode::SERVICE_UNAVAILABLE, "store_unavailable"),
                EngineError::Stopped => (StatusCode::SERVICE_UNAVAILABLE, "stopping"),
            },
        };
        Self::new(status, code, error)
    }
}

impl From<IssueError> for ApiError {
    fn from(error: IssueError) -> Self {
        match error {
            IssueError::Engine(engine) => OperationError::Engine(engine).into(),
            IssueError::Cluster(cluster) => cluster.into(),
            other => OperationError::Issue(other).into(),
        }
    }
}

impl From<ClusterError> for ApiError {
    fn from(error: ClusterError) -> Self {
        OperationError::from(error).into()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (
            self.status,
            Json(Problem {
                code: self.code.to_owned(),
                error: self.message,
            }),
        )
            .into_response()
    }
}
