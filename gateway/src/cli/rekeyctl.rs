//! Carries out the commands of `rekeyctl`.

use std::fs::File;
use std::path::Path;

use clap::CommandFactory;
use rekey_admin::{Client, ClientError};
use rekey_manpage::generate;
use rekey_store::backup::Target;
use rekey_wire::Credential;
use serde_json::json;

use super::credential;
use super::output::{self, Output, print};
use super::rekeyctl_args::{Args, Command, CredentialCommand};
use crate::failure::Failure;

pub fn run(args: Args) -> Result<(), Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Failure::failed)?;
    let output = Output { json: args.json };
    runtime.block_on(async {
        match &args.command {
            Command::Status => output.show(&client(&args)?.status().await?, output::status),
            Command::Group(command) => super::group::run(command, &client(&args)?, output).await,
            Command::Member(command) => super::member::run(command, || client(&args), output).await,
            Command::Credential(command) => credential(command, &client(&args)?, output).await,
            Command::Cluster(command) => {
                super::cluster::run(command, &client(&args)?, output).await
            }
            Command::Backup { file } => backup(&client(&args)?, file, output).await,
            Command::Generate { artefact } => {
                print(|out| generate(*artefact, Args::command(), out))
            }
        }
    })
}

impl From<ClientError> for Failure {
    fn from(error: ClientError) -> Self {
        match &error {
            ClientError::Input(_) => Self::input(error),
            ClientError::Refused { code, .. } if code == "bad_request" || code == "too_large" => {
                Self::input(error)
            }
            _ => Self::failed(error),
        }
    }
}

fn client(args: &Args) -> Result<Client, Failure> {
    match (&args.credential, &args.socket) {
        (Some(path), _) => {
            let file = File::open(path).map_err(|cause| in_file(path, cause))?;
            Ok(Client::remote(
                Credential::read(file).map_err(|cause| in_file(path, cause))?,
            ))
        }
        (None, Some(socket)) => Ok(Client::local(socket.clone())),
        (None, None) => Ok(Client::from_config(&args.config)?),
    }
}

async fn credential(
    command: &CredentialCommand,
    client: &Client,
    output: Output,
) -> Result<(), Failure> {
    match command {
        CredentialCommand::Issue(flags) => credential::issue(flags, client, output).await,
        CredentialCommand::Invite(flags) => credential::invite(flags, client, output).await,
        CredentialCommand::List(flags) => credential::list(flags, client, output).await,
        CredentialCommand::Revoke { name } => credential::revoke(name, client, output).await,
    }
}

async fn backup(client: &Client, path: &Path, output: Output) -> Result<(), Failure> {
    let mut target = Target::create(path)?;
    client.backup(&mut target).await?;
    let bytes = target.finish()?;
    let done = json!({ "file": path.to_string_lossy(), "bytes": bytes });
    output.show(&done, |_, out| {
        writeln!(out, "wrote {}: {bytes} bytes", path.display())
    })
}

fn in_file(path: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::input(format!("{}: {cause}", path.display()))
}
