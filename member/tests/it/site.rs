//! A real `rekeyd` with one open group, and the ways in which tests reach it.

use std::fs;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Mutex;

use rekey_member::probe::{self, Faults};
use rekey_member::{Credential, Events, Member, Options};
use rekey_testbed::{Gateway, Host, Process, program, wait_until};
use serde_json::Value;
use tokio::runtime::Runtime;

pub const GROUP: &str = "feed";

pub struct Site<'a> {
    /// Where members enrol.
    pub address: SocketAddr,
    folder: PathBuf,
    /// The lock only lets threads share the site.
    gateway: Mutex<Gateway<'a>>,
}

impl<'a> Site<'a> {
    /// `settings` are lines such as `keys.grace = '5s'`.
    pub fn on_loopback(settings: &str) -> Self {
        Self::start(Gateway::init(), settings)
    }

    /// Multicasts on the host's first interface unless `settings` name another, in the IP version of `ip`.
    pub fn on_host(host: &'a Host, ip: impl Into<IpAddr>, settings: &str) -> Self {
        let mut gateway = Gateway::init_on(host);
        gateway.address.set_ip(ip.into());
        gateway.set("enrolment.listen", &format!("'{}'", gateway.address));
        if gateway.address.is_ipv6() {
            gateway.set("multicast.address", "'ff15::7700:0'");
        }
        Self::start(gateway, settings)
    }

    fn start(mut gateway: Gateway<'a>, settings: &str) -> Self {
        for line in settings.lines() {
            let (key, value) = line.split_once(" = ").unwrap();
            gateway.set(key, value);
        }
        gateway.run();
        gateway.ctl(&format!("group create {GROUP} --open"));
        Self {
            address: gateway.address,
            folder: gateway.folder().to_owned(),
            gateway: gateway.into(),
        }
    }

    pub fn gateway(&mut self) -> &mut Gateway<'a> {
        self.gateway.get_mut().unwrap()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// Runs `rekeyctl`, which must succeed, and gives its stdout.
    pub fn control(&self, arguments: &[&str]) -> String {
        let mut rekeyctl = self.gateway.lock().unwrap().command("rekeyctl");
        succeed(rekeyctl.args(arguments))
    }

    /// Adds or evicts made-up names in one epoch.
    pub fn change(&self, verb: &str, numbers: impl Iterator<Item = usize>) {
        let names: Vec<_> = numbers.map(|number| format!("extra-{number}")).collect();
        let mut arguments = vec!["member", verb, GROUP];
        arguments.extend(names.iter().map(String::as_str));
        self.control(&arguments);
    }

    /// Over the admin socket, since starting a process is too slow for 100 rekeys a second.
    pub fn rotate(&self) {
        let mut socket = UnixStream::connect(self.path("admin.sock")).unwrap();
        write!(
            socket,
            "POST /v1/groups/{GROUP}/rotate HTTP/1.1\r\nHost: rekeyd\r\nConnection: close\r\n\r\n"
        )
        .unwrap();
        let mut answer = String::new();
        socket.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.1 200"), "{answer}");
    }

    pub fn show(&self) -> Value {
        serde_json::from_str(&self.control(&["--json", "group", "show", GROUP])).unwrap()
    }

    pub fn fingerprint(&self) -> String {
        self.show()["fingerprint"].as_str().unwrap().to_owned()
    }

    /// The file of `name`'s credential, issued on first use.
    pub fn credential_file(&self, name: &str) -> PathBuf {
        let path = self.path(&format!("{name}.cred"));
        if !path.exists() {
            self.control(&["credential", "issue", name, "--out", path.to_str().unwrap()]);
        }
        path
    }

    pub fn credential(&self, name: &str) -> Credential {
        Credential::read(fs::File::open(self.credential_file(name)).unwrap()).unwrap()
    }

    /// A command line of `rekey-member`.
    pub fn agent(&self, host: Option<&Host>, verb: &str, name: &str) -> Command {
        let mut command = command(host, "rekey-member");
        command
            .args([verb, "--group", GROUP, "--credential"])
            .arg(self.credential_file(name));
        command
    }

    /// A `rekey-member watch` that has printed its first key.
    pub fn watch(&self, host: Option<&Host>, name: &str, flags: &[&str]) -> Process {
        let mut watch = Process::spawn(self.agent(host, "watch", name).args(flags));
        watch.stdout.line_containing("\"via\":\"enrolment\"");
        watch
    }

    /// A `rekey-member pipe` that is ready.
    pub fn pipe(&self, host: Option<&Host>, name: &str) -> Process {
        let mut pipe = Process::spawn(&mut self.agent(host, "pipe", name));
        pipe.stderr.line_containing("piping through");
        pipe
    }

    /// A member in this process, with a thread of its own that lives in `host`.
    pub fn probe(&self, host: Option<&Host>, name: &str, faults: Faults) -> Probe {
        let credential = self.credential(name);
        let start = || {
            let runtime = runtime();
            let (member, events) = runtime
                .block_on(probe::connect(
                    &credential,
                    GROUP,
                    &Options::default(),
                    faults,
                ))
                .unwrap();
            Probe {
                member,
                events,
                _runtime: runtime,
            }
        };
        host.map_or_else(start, |host| host.run(start))
    }

    /// Waits until every member holds the gateway's present key.
    pub fn wait_in_step<'m>(&self, members: impl IntoIterator<Item = &'m Member>) {
        let fingerprint = self.fingerprint();
        for member in members {
            wait_until("a member to hold the gateway's key", || {
                member
                    .key()
                    .is_ok_and(|key| key.fingerprint().to_string() == fingerprint)
            });
        }
    }
}

pub struct Probe {
    pub member: Member,
    pub events: Events,
    _runtime: Runtime,
}

pub fn runtime() -> Runtime {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap()
}

/// Runs a program to its end. Gives its exit code and its last line of stderr.
pub fn outcome(command: &mut Command) -> (i32, String) {
    let mut process = Process::spawn(command);
    let code = process.wait().code().unwrap();
    assert_eq!(process.stdout.rest(), [""; 0]);
    (code, process.stderr.rest().pop().unwrap_or_default())
}

#[track_caller]
pub fn assert_ends(command: &mut Command, code: i32, words: &str) {
    let (actual, message) = outcome(command);
    assert!(
        actual == code && message.contains(words),
        "exit code {actual}: {message}"
    );
}

pub fn command(host: Option<&Host>, name: &str) -> Command {
    host.map_or_else(
        || Command::new(program(name)),
        |host| host.command(program(name)),
    )
}

pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}
