//! The admin API as an OpenAPI document. Its schemas are derived from the messages.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use crate::credentials::{CredentialPage, Invite, Issue, IssueBatch, IssuedFiles, IssuedText};
use crate::messages::{Change, CreateGroup, Done, Groups, Members, Problem, Revoke, WhichGateway};
use crate::{Changed, ClusterStatus, Group, MAX_NAMES, Member, Revoked, SettingsChange, Status};

pub fn document() -> Value {
    let mut api = Api::new();
    add_groups(&mut api);
    add_members(&mut api);
    add_credentials(&mut api);
    add_gateways(&mut api);
    let mut schemas = api.requests.take_definitions(true);
    schemas.append(&mut api.answers.take_definitions(true));
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "rekeyd admin API",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "Served on the gateway's Unix socket, and over TLS to holders of an admin credential. Answers may gain fields.",
        },
        "security": [{}, { "adminCredential": [] }],
        "paths": api.paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": { "adminCredential": { "type": "mutualTLS" } },
        },
    })
}

#[rustfmt::skip]
fn add_groups(api: &mut Api) {
    api.call("get", "/v1/groups", "group_list", "List the groups, by name")
        .paged().answers::<Groups>(200, "A page of groups");
    api.call("post", "/v1/groups", "group_create", "Create a group")
        .takes::<CreateGroup>()
        .answers::<Group>(201, "The new group")
        .answers::<Group>(200, "With `if_not_exists`, the group that was there");
    api.call("get", "/v1/groups/{group}", "group_show", "Show a group")
        .answers::<Group>(200, "The group");
    api.call("delete", "/v1/groups/{group}", "group_delete", "Delete a group, with its members and keys")
        .answers::<Done>(200, "It is gone");
    api.call("patch", "/v1/groups/{group}/settings", "group_set", "Change a group's own settings")
        .takes::<SettingsChange>().answers::<Group>(200, "The group");
    api.call("post", "/v1/groups/{group}/rotate", "group_rotate", "Replace the group key")
        .answers::<Group>(200, "The group, with its new key");
}

#[rustfmt::skip]
fn add_members(api: &mut Api) {
    api.call("get", "/v1/groups/{group}/members", "member_list", "List a group's members")
        .paged()
        .parameter("never_enrolled", json!({ "type": "boolean" }), "Only those with no enrolment on record")
        .answers::<Members<Vec<String>>>(200, "A page of names");
    api.call("get", "/v1/members/{name}", "member_show", "Show a name's credentials, and where it stands with each group")
        .paged().answers::<Member>(200, "The name, with a page of groups");
    api.call("post", "/v1/groups/{group}/changes", "member_change", "Evict and then add, in one epoch")
        .takes::<Change<Vec<String>, Vec<String>>>().answers::<Changed>(200, "The changes are durable");
}

#[rustfmt::skip]
fn add_credentials(api: &mut Api) {
    api.call("get", "/v1/credentials", "credential_list", "List the credentials and open invitations on record")
        .paged()
        .parameter("name", json!({ "type": "string" }), "Only this name's")
        .parameter("state", json!({ "enum": ["valid", "expired", "revoked"] }), "Only those in this state")
        .parameter("expiring_within_seconds", json!({ "type": "integer", "minimum": 0 }), "Only valid ones that run out within this time")
        .answers::<CredentialPage>(200, "A page of records");
    api.call("post", "/v1/credentials", "credential_issue", "Issue a credential")
        .takes::<Issue>().answers::<IssuedText>(201, "The credential's file");
    api.call("post", "/v1/credentials/batch", "credential_issue_batch", "Issue members' credentials for many names")
        .takes::<IssueBatch>().answers::<IssuedFiles>(201, "A file for each name");
    api.call("post", "/v1/invitations", "credential_invite", "Invite names to fetch their own credentials")
        .takes::<Invite>().answers::<IssuedFiles>(201, "A file for each name");
    api.call("post", "/v1/revocations", "credential_revoke", "Void a name's credentials so far, and evict it from every group")
        .takes::<Revoke>().answers::<Revoked>(200, "The name is out of every group");
}

#[rustfmt::skip]
fn add_gateways(api: &mut Api) {
    api.call("get", "/v1/status", "status", "Show the gateway's health and totals")
        .answers::<Status>(200, "The status");
    api.call("get", "/v1/backup", "backup", "Fetch a backup")
        .responds(200, "The backup. A failure part-way breaks off the body", json!({ "application/octet-stream": {} }));
    api.call("get", "/v1/openapi.json", "openapi", "Fetch this document")
        .answers::<serde_json::Map<String, Value>>(200, "This document");
    api.call("get", "/v1/cluster", "cluster_status", "Show the cluster")
        .answers::<ClusterStatus>(200, "The cluster");
    for (verb, summary) in [
        ("drain", "Move a gateway's groups to the others, and give it none"),
        ("resume", "Let a drained gateway have groups again"),
        ("forget", "Take a gateway that is gone out of the status and of new credentials"),
    ] {
        api.call("post", &format!("/v1/cluster/{verb}"), &format!("cluster_{verb}"), summary)
            .takes::<WhichGateway>().answers::<ClusterStatus>(200, "The cluster, once it is done");
    }
}

struct Api {
    paths: Value,
    requests: SchemaGenerator,
    answers: SchemaGenerator,
}

struct Operation<'a> {
    fields: &'a mut Value,
    requests: &'a mut SchemaGenerator,
    answers: &'a mut SchemaGenerator,
}

impl Api {
    fn new() -> Self {
        let mut settings = SchemaSettings::draft2020_12();
        settings.definitions_path = "/components/schemas".into();
        Self {
            paths: json!({}),
            requests: settings.clone().for_deserialize().into_generator(),
            answers: settings.for_serialize().into_generator(),
        }
    }

    /// `id` is the call's name in metrics and audit lines.
    fn call(&mut self, method: &str, path: &str, id: &str, summary: &str) -> Operation<'_> {
        let names = path
            .split('/')
            .filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let in_path = |name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } });
        let fields = &mut self.paths[path][method];
        *fields = json!({ "operationId": id, "summary": summary, "parameters": Value::from_iter(names.map(in_path)) });
        let operation = Operation {
            fields,
            requests: &mut self.requests,
            answers: &mut self.answers,
        };
        operation.answers::<Problem>("default", "The call was refused, or failed")
    }
}

impl Operation<'_> {
    fn paged(self) -> Self {
        let limit = json!({ "type": "integer", "minimum": 1, "maximum": MAX_NAMES });
        self.parameter("limit", limit, "The most in one page")
            .parameter(
                "after",
                json!({ "type": "string" }),
                "The `next` of the page before",
            )
    }

    fn parameter(self, name: &str, schema: Value, description: &str) -> Self {
        if let Value::Array(parameters) = &mut self.fields["parameters"] {
            parameters.push(json!({ "name": name, "in": "query", "schema": schema, "description": description }));
        }
        self
    }

    fn takes<T: JsonSchema>(self) -> Self {
        self.fields["requestBody"] =
            json!({ "required": true, "content": json_of::<T>(self.requests) });
        self
    }

    fn answers<T: JsonSchema>(self, status: impl ToString, description: &str) -> Self {
        let content = json_of::<T>(self.answers);
        self.responds(status, description, content)
    }

    fn responds(self, status: impl ToString, description: &str, content: Value) -> Self {
        self.fields["responses"][status.to_string()] =
            json!({ "description": description, "content": content });
        self
    }
}

fn json_of<T: JsonSchema>(generator: &mut SchemaGenerator) -> Value {
    json!({ "application/json": { "schema": generator.subschema_for::<T>() } })
}
