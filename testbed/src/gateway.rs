//! A real `rekeyd` in a temporary folder on free ports, and `rekeyctl` to drive it.

use std::fs;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Output};
use std::sync::atomic::{AtomicUsize, Ordering};

use tempfile::TempDir;

use crate::{Host, PATIENCE, Process, Signal, free_port, program, wait_until};

/// A gateway's folder and, once started, its process. Both go when it is dropped.
///
/// The programs must have been built: `cargo build -p rekeyd`.
pub struct Gateway<'a> {
    /// Enrolment over TCP, and catch-up over UDP.
    pub address: SocketAddr,
    /// The admin API over TLS.
    pub admin_address: SocketAddr,
    /// On the loopback of the gateway's host.
    pub metrics_address: SocketAddr,
    process: Option<Process>,
    host: Option<&'a Host>,
    /// The folder of another build's programs, if this build's are not to be used.
    programs: Option<PathBuf>,
    folder: TempDir,
    credentials: AtomicUsize,
}

impl<'a> Gateway<'a> {
    /// A running gateway on loopback.
    pub fn start() -> Self {
        Self::init().started()
    }

    /// A gateway on loopback that has yet to be started.
    pub fn init() -> Self {
        Self::create(None, None)
    }

    /// [`Self::init`], with the `rekeyd` and `rekeyctl` that are in `programs`.
    pub fn init_by(programs: &Path) -> Self {
        Self::create(None, Some(programs))
    }

    /// A gateway on a host's first interface that has yet to be started.
    pub fn init_on(host: &'a Host) -> Self {
        Self::create(Some(host), None)
    }

    /// [`Self::set`], for chaining.
    #[must_use]
    pub fn with(self, key: &str, value: &str) -> Self {
        self.set(key, value);
        self
    }

    /// [`Self::run`], for chaining.
    #[must_use]
    pub fn started(mut self) -> Self {
        self.run();
        self
    }

    /// Gives the gateway a `[cluster]` section with these endpoints of etcd, for chaining.
    #[must_use]
    pub fn in_cluster(self, name: &str, etcd: &[String]) -> Self {
        let listen = SocketAddr::new(self.address.ip(), free_port());
        self.with("cluster.name", &format!("'{name}'"))
            .with("cluster.etcd", &format!("{etcd:?}"))
            .with("cluster.listen", &format!("'{listen}'"))
    }

    /// Takes another gateway's keys and multicast port, as all gateways of a cluster must.
    #[must_use]
    pub fn like(self, first: &Gateway<'_>) -> Self {
        for file in ["master.key", "signing.key", "ca.crt", "ca.key"] {
            fs::copy(first.folder().join(file), self.folder().join(file)).expect("copy a key");
        }
        self.with("multicast.port", &first.multicast_port().to_string())
    }

    pub fn multicast_port(&self) -> u16 {
        let text = fs::read_to_string(self.config()).expect("read the config");
        let port = text
            .lines()
            .find_map(|line| line.strip_prefix("port = ")?.parse().ok());
        port.expect("the config sets multicast.port")
    }

    /// Edits the config: `set("keys.grace", "'5s'")`. The value is TOML; an empty one unsets the key.
    pub fn set(&self, key: &str, value: &str) {
        let (section, name) = key.split_once('.').expect("a key such as multicast.ttl");
        let heading = format!("[{section}]");
        let mut text = fs::read_to_string(self.config()).expect("read the config");
        if !text.lines().any(|line| line == heading) {
            text.push_str(&format!("{heading}\n"));
        }
        let (mut edited, mut inside) = (String::new(), false);
        for line in text.lines() {
            inside = line == heading || inside && !line.starts_with('[');
            if !(inside && line.starts_with(&format!("{name} ="))) {
                edited.push_str(&format!("{line}\n"));
            }
            if line == heading && !value.is_empty() {
                edited.push_str(&format!("{name} = {value}\n"));
            }
        }
        fs::write(self.config(), edited).expect("write the config");
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn config(&self) -> PathBuf {
        self.folder().join("rekeyd.toml")
    }

    /// Takes later commands from the folder `programs`. A running gateway stays as it is.
    pub fn use_programs(&mut self, programs: &Path) {
        self.programs = Some(programs.to_owned());
    }

    /// `rekeyd` or `rekeyctl`, in the gateway's host and with its config.
    pub fn command(&self, name: &str) -> Command {
        let path = match &self.programs {
            Some(folder) => folder.join(name),
            None => program(name),
        };
        let mut command = self
            .host
            .map_or_else(|| Command::new(&path), |host| host.command(&path));
        command
            .env("REKEYD_CONFIG", self.config())
            .env_remove("NOTIFY_SOCKET");
        command
    }

    /// Starts the gateway, or starts it again, and waits until it is ready.
    #[track_caller]
    pub fn run(&mut self) {
        self.run_as(self.command("rekeyd").arg("run"));
    }

    /// [`Self::run`] with a command of the caller's. The log level must be `info` or lower.
    #[track_caller]
    pub fn run_as(&mut self, command: &mut Command) {
        self.spawn_as(command);
        self.wait_until_ready();
    }

    /// The first half of [`Self::run_as`].
    #[track_caller]
    pub fn spawn_as(&mut self, command: &mut Command) {
        self.kill();
        self.process = Some(Process::spawn(command));
    }

    /// The second half.
    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        let log = &mut self.process().stderr;
        while !log.line_containing("ready").contains("version") {}
    }

    /// The running process. Its stderr is the log, read up to the line that says it is ready.
    #[track_caller]
    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("the gateway has been started")
    }

    /// Sends SIGTERM and waits.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.process().terminate()
    }

    /// Sends SIGKILL and waits.
    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Sends SIGHUP, and returns the log line that says how the reload went.
    #[track_caller]
    pub fn reload(&mut self) -> String {
        self.process().signal(Signal::HUP);
        self.process().stderr.line_containing("reload")
    }

    /// Runs `rekeyctl` with these arguments, however it ends.
    pub fn try_ctl(&self, args: &[&str]) -> Output {
        self.command("rekeyctl")
            .args(args)
            .output()
            .expect("start rekeyctl")
    }

    /// The stdout of `rekeyctl` with arguments split at spaces. Panics if it fails.
    #[track_caller]
    pub fn ctl(&self, line: &str) -> String {
        succeeded(
            line,
            self.try_ctl(&line.split_whitespace().collect::<Vec<_>>()),
        )
    }

    /// [`Self::ctl`] with `--json`, parsed.
    #[track_caller]
    pub fn json(&self, line: &str) -> serde_json::Value {
        serde_json::from_str(&self.ctl(&format!("--json {line}"))).expect("rekeyctl prints JSON")
    }

    /// Issues a member's credential into a new file in the gateway's folder.
    #[track_caller]
    pub fn credential(&self, name: &str) -> PathBuf {
        self.credential_with(name, &[])
    }

    /// [`Self::credential`] with more flags, such as `--admin`.
    #[track_caller]
    pub fn credential_with(&self, name: &str, flags: &[&str]) -> PathBuf {
        let number = self.credentials.fetch_add(1, Ordering::Relaxed);
        let path = self.folder().join(format!("{number}.cred"));
        let issue = [
            "credential",
            "issue",
            name,
            "--out",
            path.to_str().expect("a UTF-8 path"),
        ];
        succeeded("credential issue", self.try_ctl(&[&issue, flags].concat()));
        path
    }

    /// The status and the body of `/metrics`, `/healthz` or `/readyz`.
    pub fn get(&self, path: &str) -> (u16, String) {
        let address = self.metrics_address;
        let connect = || TcpStream::connect(address).expect("connect to the metrics listener");
        let mut stream = self.host.map_or_else(connect, |host| host.run(connect));
        stream
            .set_read_timeout(Some(PATIENCE))
            .expect("set a timeout");
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").expect("send the request");
        let mut answer = String::new();
        stream.read_to_string(&mut answer).expect("read the answer");
        let (head, body) = answer.split_once("\r\n\r\n").expect("an HTTP answer");
        (head[9..12].parse().expect("a status code"), body.to_owned())
    }

    /// The value of one series, spelled as in `/metrics`: `rekeyd_catch_ups_total{result="answered"}`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (_, text) = self.get("/metrics");
        match text
            .lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
        {
            Some(value) => value,
            None => panic!("no series {series} in:\n{text}"),
        }
    }

    /// Waits until a series has reached a value.
    #[track_caller]
    pub fn wait_for_metric(&self, series: &str, at_least: f64) {
        wait_until(&format!("{series} to reach {at_least}"), || {
            self.metric(series) >= at_least
        });
    }

    fn create(host: Option<&'a Host>, programs: Option<&Path>) -> Self {
        let (ip, interface) = host.map_or((Ipv4Addr::LOCALHOST, "lo"), |host| {
            (host.ipv4(), Host::INTERFACE)
        });
        let gateway = Self {
            address: (ip, free_port()).into(),
            admin_address: (ip, free_port()).into(),
            metrics_address: (Ipv4Addr::LOCALHOST, free_port()).into(),
            process: None,
            host,
            programs: programs.map(Path::to_owned),
            folder: TempDir::new().expect("a temporary folder"),
            credentials: AtomicUsize::new(0),
        };
        // Members' data uses the port after the multicast one, so take two in a row.
        let mut ports = std::iter::successors(Some((0, free_port())), |&(_, last)| {
            Some((last, free_port()))
        });
        let (port, _) = ports
            .find(|&(first, second)| first + 1 == second)
            .expect("the search is endless");
        let mut init = gateway.command("rekeyd");
        init.arg("init")
            .arg(gateway.folder())
            .args(["--interface", interface]);
        init.arg(format!("--listen={}", gateway.address));
        init.arg(format!("--admin-listen={}", gateway.admin_address));
        init.arg(format!("--metrics-listen={}", gateway.metrics_address));
        init.arg(format!("--multicast-port={port}"));
        succeeded("rekeyd init", init.output().expect("start rekeyd"));
        gateway
    }
}

#[track_caller]
fn succeeded(what: &str, output: Output) -> String {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "`{what}` ended with {}: {stderr}",
        output.status
    );
    String::from_utf8(output.stdout).expect("output in UTF-8")
}
