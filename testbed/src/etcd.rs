//! A real etcd on free ports, with its data in a temporary folder.

use std::net::{Ipv4Addr, SocketAddr};
use std::process::{Command, Output};

use tempfile::TempDir;

use crate::{Host, Process, Signal, free_port, wait_for};

/// The members of one etcd cluster. They are killed when it is dropped.
///
/// Call `require(Need::Program("etcd"))` first, and likewise for `etcdctl` if it is used.
pub struct Etcd<'a> {
    members: Vec<Member<'a>>,
    flags: Vec<String>,
    folder: TempDir,
}

struct Member<'a> {
    host: Option<&'a Host>,
    client: SocketAddr,
    peer: SocketAddr,
    process: Option<Process>,
}

impl<'a> Etcd<'a> {
    /// Running, with this many members.
    pub fn on_loopback(members: usize) -> Self {
        Self::start(vec![None; members], &[])
    }

    /// One running member with more flags. With `--cert-file=`, it serves clients over TLS.
    pub fn with_flags(flags: &[String]) -> Self {
        Self::start(vec![None], flags)
    }

    /// Running, with a member on each host.
    pub fn on_hosts(hosts: &'a [Host]) -> Self {
        Self::start(hosts.iter().map(Some).collect(), &[])
    }

    /// The URLs for clients.
    pub fn endpoints(&self) -> Vec<String> {
        let tls = self
            .flags
            .iter()
            .any(|flag| flag.starts_with("--cert-file"));
        let scheme = if tls { "https" } else { "http" };
        self.members
            .iter()
            .map(|member| format!("{scheme}://{}", member.client))
            .collect()
    }

    /// It holds a folder of data for each member: `m0`, `m1` and so on.
    pub fn folder(&self) -> &std::path::Path {
        self.folder.path()
    }

    pub fn address(&self, member: usize) -> SocketAddr {
        self.members[member].client
    }

    /// Sends SIGKILL and waits. The member's data stays.
    pub fn kill(&mut self, member: usize) {
        self.members[member].process = None;
    }

    #[track_caller]
    pub fn signal(&mut self, member: usize, signal: Signal) {
        self.members[member]
            .process
            .as_mut()
            .expect("the member runs")
            .signal(signal);
    }

    /// Starts a member that was killed, and does not wait for it.
    pub fn run(&mut self, number: usize) {
        let peers = self
            .members
            .iter()
            .enumerate()
            .map(|(number, member)| format!("m{number}=http://{}", member.peer));
        let (member, client) = (&self.members[number], &self.endpoints()[number]);
        let mut command = member.command("etcd");
        command
            .arg(format!("--name=m{number}"))
            .arg(format!(
                "--data-dir={}/m{number}",
                self.folder.path().display()
            ))
            .arg(format!("--listen-client-urls={client}"))
            .arg(format!("--advertise-client-urls={client}"))
            .arg(format!("--listen-peer-urls=http://{}", member.peer))
            .arg(format!(
                "--initial-advertise-peer-urls=http://{}",
                member.peer
            ))
            .arg(format!(
                "--initial-cluster={}",
                peers.collect::<Vec<_>>().join(",")
            ))
            .arg("--pre-vote=true")
            .args(&self.flags);
        self.members[number].process = Some(Process::spawn(&mut command));
    }

    /// Kills all members, starts them with these flags, and waits until they serve.
    pub fn restart_with(&mut self, flags: &[String]) {
        self.flags = flags.to_vec();
        for member in 0..self.members.len() {
            self.kill(member);
            self.run(member);
        }
        for process in self
            .members
            .iter_mut()
            .filter_map(|member| member.process.as_mut())
        {
            process
                .stderr
                .line_containing("ready to serve client requests");
        }
    }

    /// The path of a snapshot of a cluster with one member.
    pub fn save_snapshot(&self) -> String {
        let snapshot = format!("{}/snapshot", self.folder.path().display());
        self.ctl(&["snapshot", "save", &snapshot]);
        snapshot
    }

    /// Starts the one member again from a snapshot.
    pub fn roll_back(&mut self, snapshot: &str) {
        let [data, old] = ["m0", "old"].map(|name| self.folder.path().join(name));
        self.ctl(&[
            "snapshot",
            "restore",
            snapshot,
            &format!("--data-dir={}", old.display()),
        ]);
        self.kill(0);
        std::fs::remove_dir_all(&data).expect("remove etcd's data");
        std::fs::rename(old, data).expect("put the snapshot's data in place");
        self.restart_with(&self.flags.clone());
    }

    /// Waits for a member that says that it leads.
    #[track_caller]
    pub fn leader(&self) -> usize {
        let leads = |&member: &usize| {
            let output = self.try_ctl_at(member, &["endpoint", "status", "--write-out=json"]);
            serde_json::from_slice::<serde_json::Value>(&output.stdout).is_ok_and(|status| {
                let status = &status[0]["Status"];
                status["leader"].is_u64() && status["leader"] == status["header"]["member_id"]
            })
        };
        wait_for("etcd to have a leader", || {
            (0..self.members.len()).find(leads)
        })
    }

    /// The stdout of `etcdctl` against the first member. Panics if it fails.
    #[track_caller]
    pub fn ctl(&self, args: &[&str]) -> String {
        let output = self.try_ctl_at(0, args);
        assert!(
            output.status.success(),
            "etcdctl {args:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    fn try_ctl_at(&self, member: usize, args: &[&str]) -> Output {
        let mut command = self.members[member].command("etcdctl");
        command
            .arg(format!("--endpoints={}", self.endpoints()[member]))
            .args(["--dial-timeout=20s", "--command-timeout=20s"]);
        command.args(args).output().expect("start etcdctl")
    }

    fn start(hosts: Vec<Option<&'a Host>>, flags: &[String]) -> Self {
        let member = |host: Option<&'a Host>| {
            let ip = host.map_or(Ipv4Addr::LOCALHOST, Host::ipv4);
            Member {
                host,
                client: (ip, free_port()).into(),
                peer: (ip, free_port()).into(),
                process: None,
            }
        };
        let folder = TempDir::new().expect("a temporary folder");
        let mut etcd = Self {
            members: hosts.into_iter().map(member).collect(),
            flags: Vec::new(),
            folder,
        };
        etcd.restart_with(flags);
        etcd
    }
}

impl Member<'_> {
    fn command(&self, program: &str) -> Command {
        self.host
            .map_or_else(|| Command::new(program), |host| host.command(program))
    }
}
