//! `rekeyctl credential issue`, `invite`, `list` and `revoke`.

pub mod args;
mod folder;

use std::io::{self, Write};
use std::path::Path;

use rekey_admin::credentials::{Invite, Issue, IssueBatch, IssuedFiles};
use rekey_admin::{Client, ClientError, CredentialRecord, CredentialState, Revoked, Role};
use rekey_identity::CertificateRequest;
use rekey_text::{files, quote};
use rekey_wire::MemberName;
use serde_json::{Value, json};

use super::output::{Output, remark};
use crate::failure::Failure;
use crate::files::NewFile;

pub async fn issue(flags: &args::Issue, client: &Client, output: Output) -> Result<(), Failure> {
    let lifetime_seconds = flags.lifetime.map(|time| time.as_secs());
    let Some(name) = &flags.recipients.name else {
        let issue = async |names| {
            let request = IssueBatch {
                names,
                lifetime_seconds,
                renewable: flags.renewable,
            };
            client.issue_batch(&request).await
        };
        return folder::fill(&flags.recipients, "credential", issue, output).await;
    };
    let role = if flags.admin {
        Role::Admin
    } else {
        Role::Member
    };
    let groups = flags.groups.as_ref();
    let request = Issue {
        name: name.to_string(),
        role,
        lifetime_seconds,
        renewable: flags.renewable,
        csr: flags.csr.as_deref().map(read_request).transpose()?,
        groups: groups.map(|groups| groups.iter().map(ToString::to_string).collect()),
        read_only: flags.read_only,
    };
    let issue = async {
        let issued = client.issue_text(&request).await?;
        Ok(IssuedFiles {
            expires: issued.expires,
            files: vec![issued.credential],
        })
    };
    let single = Single {
        name,
        path: &flags.recipients.out,
        field: "credential",
        what: format!("{} credential", role.name()),
        result: json!({ "role": role }),
    };
    single.write(issue, output).await
}

pub async fn invite(flags: &args::Invite, client: &Client, output: Output) -> Result<(), Failure> {
    let invite = async |names| {
        let request = Invite {
            names,
            lifetime_seconds: flags.lifetime.map(|time| time.as_secs()),
            valid_seconds: flags.valid_for.map(|time| time.as_secs()),
        };
        client.invite(&request).await
    };
    let Some(name) = &flags.recipients.name else {
        return folder::fill(&flags.recipients, "invitation", invite, output).await;
    };
    let single = Single {
        name,
        path: &flags.recipients.out,
        field: "invitation",
        what: "invitation".to_owned(),
        result: json!({}),
    };
    single.write(invite(vec![name.to_string()]), output).await
}

pub async fn list(flags: &args::List, client: &Client, output: Output) -> Result<(), Failure> {
    let revoked = flags.revoked.then_some(CredentialState::Revoked);
    let (name, state) = (flags.name.as_ref(), flags.state.or(revoked));
    let records = client.credentials(name, state, flags.expiring_within);
    output.show(&records.await?, |records, out| table(records, out))
}

pub async fn revoke(name: &MemberName, client: &Client, output: Output) -> Result<(), Failure> {
    let Revoked {
        groups,
        credentials,
        ..
    } = client.revoke_and_report(name).await?;
    let done = json!({ "revoked": name.as_str(), "groups": groups, "credentials": credentials });
    let evicted = match groups.as_deref() {
        None => "and it is out of every group".to_owned(),
        Some([]) => "but it was in no group".to_owned(),
        Some(groups) => format!("and evicted from {}", groups.join(", ")),
    };
    output.show(&done, |_, out| {
        writeln!(out, "{name}: credentials revoked, {evicted}")
    })?;
    if credentials == Some(0) && groups.is_some_and(|groups| groups.is_empty()) {
        remark(&format!(
            "warning: {} had no valid credential on record either; check the spelling",
            quote(name.as_str())
        ));
    }
    Ok(())
}

/// One file for one name.
struct Single<'a> {
    name: &'a MemberName,
    path: &'a Path,
    /// Where JSON has the contents, if they go to standard output.
    field: &'static str,
    what: String,
    result: Value,
}

impl Single<'_> {
    async fn write(
        mut self,
        issue: impl Future<Output = Result<IssuedFiles, ClientError>>,
        output: Output,
    ) -> Result<(), Failure> {
        let (name, path, what) = (self.name, self.path.display(), self.what);
        // First, so that nothing is issued that has nowhere to go.
        let file = (self.path != Path::new("-")).then(|| NewFile::create(self.path));
        let file = file
            .transpose()
            .map_err(|cause| Failure::input(format!("{path}: {cause}")))?;
        let IssuedFiles { expires, files } = issue.await?;
        let text = zeroize::Zeroizing::new(String::from_iter(files));
        self.result["name"] = name.as_str().into();
        self.result["expires"] = expires.as_str().into();
        let Some(file) = file else {
            self.result[self.field] = text.as_str().into();
            return output.show(&self.result, |_, out| out.write_all(text.as_bytes()));
        };
        file.finish(text.as_bytes())
            .map_err(|cause| Failure::failed(format!("cannot write {path}: {cause}")))?;
        self.result["file"] = self.path.to_string_lossy().into();
        output.show(&self.result, |_, out| {
            writeln!(
                out,
                "wrote {path}: {what} for {name}, valid until {expires}"
            )
        })
    }
}

/// Only the request is sent on, since its file may hold the private key too.
fn read_request(path: &Path) -> Result<String, Failure> {
    const LIMIT: u64 = 1 << 20;
    let bytes = match path == Path::new("-") {
        true => files::read_into(Vec::new(), io::stdin(), LIMIT),
        false => files::read(path, LIMIT),
    };
    let request = bytes
        .map_err(|cause| cause.to_string())
        .and_then(|bytes| CertificateRequest::parse(&zeroize::Zeroizing::new(bytes)));
    let request = request.map_err(|cause| Failure::input(format!("{}: {cause}", path.display())));
    Ok(request?.to_pem())
}

/// The name comes last, as it may hold spaces.
fn table(records: &[CredentialRecord], out: &mut dyn Write) -> io::Result<()> {
    let terms = |record: &CredentialRecord| {
        let groups = record.groups.as_ref();
        let terms = [
            record.renewable.then(|| "renewable".to_owned()),
            record.read_only.then(|| "read-only".to_owned()),
            groups.map(|groups| format!("groups={}", groups.join(","))),
        ];
        let terms: Vec<_> = terms.into_iter().flatten().collect();
        Some(terms.join(";")).filter(|terms| !terms.is_empty())
    };
    let widths = records.iter().filter_map(terms).map(|terms| terms.len());
    let width = widths.fold("TERMS".len(), usize::max).min(40);
    let mut row = |[kind, state, issued, expires, terms, name]: [&str; 6]| {
        writeln!(
            out,
            "{kind:10}  {state:7}  {issued:20}  {expires:20}  {terms:width$}  {name}"
        )
    };
    row(["KIND", "STATE", "ISSUED", "EXPIRES", "TERMS", "NAME"])?;
    records.iter().try_for_each(|record| {
        row([
            record.kind.name(),
            record.state.name(),
            record.issued.as_deref().unwrap_or("-"),
            record.expires.as_deref().unwrap_or("-"),
            terms(record).as_deref().unwrap_or("-"),
            &record.name,
        ])
    })
}
