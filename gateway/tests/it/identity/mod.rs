//! Credentials over their whole life: issue, invitations, renewal, rights and revocation.

mod cluster;
mod invitations;
mod listing;
mod other_tools;
mod renewal;
mod rights;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use rekey_member::{Credential, Error, Invitation, Options, blocking};
use rekey_testbed::{Gateway, program};

/// Writes an invitation to `NAME.invitation` in the gateway's folder.
fn invite(gateway: &Gateway<'_>, name: &str, flags: &str) -> PathBuf {
    let path = gateway.folder().join(format!("{name}.invitation"));
    gateway.ctl(&format!(
        "credential invite {name} --out {} {flags}",
        path.display()
    ));
    path
}

fn read_invitation(path: &Path) -> Invitation {
    Invitation::read(File::open(path).unwrap()).unwrap()
}

fn accept(path: &Path) -> Result<Credential, Error> {
    blocking::accept(&read_invitation(path), &Options::default())
}

fn renew(credential: &Credential) -> Result<Credential, Error> {
    blocking::renew(credential, &Options::default())
}

/// A program that runs in `folder`, with arguments split at spaces.
fn command_in(folder: &Path, program: impl AsRef<Path>, line: &str) -> Command {
    let mut command = Command::new(program.as_ref());
    command.current_dir(folder).args(line.split_whitespace());
    command
}

fn member_command(gateway: &Gateway<'_>, line: &str) -> Command {
    command_in(gateway.folder(), program("rekey-member"), line)
}

fn run_member(gateway: &Gateway<'_>, line: &str) -> Output {
    member_command(gateway, line).output().unwrap()
}

/// `rekeyctl`, in the gateway's folder.
fn run_ctl(gateway: &Gateway<'_>, line: &str) -> Output {
    let mut command = gateway.command("rekeyctl");
    command.current_dir(gateway.folder());
    command.args(line.split_whitespace()).output().unwrap()
}

#[track_caller]
fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// `credential list`, each as its name, kind and state.
fn listed(gateway: &Gateway<'_>, flags: &str) -> Vec<String> {
    let records = gateway.json(&format!("credential list {flags}"));
    let brief = |record: &serde_json::Value| {
        let fields = ["name", "kind", "state"].map(|field| record[field].as_str().unwrap());
        fields.join(" ")
    };
    records.as_array().unwrap().iter().map(brief).collect()
}
