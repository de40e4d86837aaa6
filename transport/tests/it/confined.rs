//! Processes that lack rights: under a seccomp filter, without locked memory, without capabilities.

use std::env;
use std::process::Command;

use rekey_testbed::{Host, Network, Process, free_port};
use rekey_transport::*;
use rustix::process::{
    DumpableBehavior, Resource, Rlimit, dumpable_behavior, getrlimit, setrlimit,
};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};
use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use crate::log::logged;
use crate::traffic::*;

/// Runs `work` in a child that is this same test, since what it gives up cannot be had back.
fn in_child(test: &str, work: impl FnOnce()) {
    const MARK: &str = "REKEYD_TEST_CHILD";
    if env::var_os(MARK).is_some() {
        return work();
    }
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", &format!("confined::{test}")]);
    let mut child = Process::spawn(command.env(MARK, "1"));
    child.stdout.line_containing("ok. 1 passed");
    assert!(child.wait().success());
}

fn forbid(call: libc::c_long) {
    let filter = SeccompFilter::new(
        [(call, Vec::new())].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EPERM as u32),
        env::consts::ARCH.try_into().unwrap(),
    );
    seccompiler::apply_filter(&BpfProgram::try_from(filter.unwrap()).unwrap()).unwrap();
}

/// For the calling thread.
fn give_up(rights: CapabilitySet) {
    let mut sets = capabilities(None).unwrap();
    sets.effective -= rights;
    set_capabilities(None, sets).unwrap();
}

fn give_up_locked_memory() {
    give_up(CapabilitySet::IPC_LOCK);
    let none = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    setrlimit(Resource::Memlock, none).unwrap();
}

fn refusal_on_loopback(transport: Transport) -> Option<String> {
    let settings = SendSettings {
        transport,
        ..SendSettings::default()
    };
    Sender::open(&settings).err().map(|error| error.to_string())
}

/// Asserts that `auto` delivers, by `uring` if that can be had and otherwise saying why not.
/// Returns why not.
fn auto_delivers() -> Option<String> {
    let refusal = refusal_on_loopback(Transport::Uring);
    let to = address(GROUP_V4, free_port());
    let (listener, bursts) = (listen("lo", to), assorted(to, 1400));
    let log = logged(|| {
        let mut sender = Sender::open(&SendSettings::default()).unwrap();
        sender.send(&bursts).unwrap();
        assert_eq!(
            sender.name(),
            if refusal.is_some() { "plain" } else { "uring" }
        );
    });
    expect(&listener, &bursts);
    if let Some(why) = &refusal {
        assert!(
            log.contains(&format!("{why}; falling back to plain")),
            "{log}"
        );
    }
    refusal
}

#[test]
fn auto_falls_back_where_a_ring_cannot_be_made() {
    in_child("auto_falls_back_where_a_ring_cannot_be_made", || {
        forbid(libc::SYS_io_uring_setup);
        assert!(auto_delivers().unwrap().contains("io_uring is forbidden"));
    });
}

#[test]
fn auto_falls_back_where_a_ring_cannot_be_entered() {
    in_child("auto_falls_back_where_a_ring_cannot_be_entered", || {
        forbid(libc::SYS_io_uring_enter);
        assert!(auto_delivers().unwrap().contains("io_uring is forbidden"));
    });
}

#[test]
fn auto_delivers_without_locked_memory() {
    in_child("auto_delivers_without_locked_memory", || {
        let otherwise_allowed = refusal_on_loopback(Transport::Uring).is_none();
        give_up_locked_memory();
        // Some kernels do not count rings against the limit.
        if let Some(why) = auto_delivers().filter(|_| otherwise_allowed) {
            assert!(why.contains("short of locked memory"), "{why}");
        }
    });
}

#[test]
fn auto_delivers_from_inside_a_tokio_runtime() {
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let why = runtime.unwrap().block_on(async { auto_delivers() });
    assert!(why.unwrap().contains("outside any tokio runtime"));
}

#[test]
fn only_xdp_needs_rights_and_it_says_which() {
    if !can_run(&[]) {
        return;
    }
    in_child("only_xdp_needs_rights_and_it_says_which", || {
        let [host, _peer] = Network::pair();
        let [to, _] = groups();
        let refusal = || {
            Sender::open(&on_host(Transport::Xdp, to))
                .err()
                .unwrap()
                .to_string()
        };
        host.run(|| {
            give_up(CapabilitySet::all());
            assert!(refusal().contains("AF_XDP needs root or CAP_NET_RAW"));
            let receiver = Receiver::open(Host::INTERFACE, &[to.ip()], to.port(), Some(1 << 24));
            let mut sender = Sender::open(&on_host(Transport::Auto, to)).unwrap();
            sender.send(&assorted(to, 1400)).unwrap();
            assert!(receiver.unwrap().wait(rekey_testbed::PATIENCE).unwrap());
        });
        host.run(|| {
            give_up_locked_memory();
            assert!(refusal().contains("AF_XDP is short of locked memory"));
        });
    });
}

#[test]
fn xdp_refuses_loopback() {
    assert_eq!(
        refusal_on_loopback(Transport::Xdp).unwrap(),
        r#"transport xdp cannot be used: "lo" is not an Ethernet interface"#
    );
}

#[test]
fn core_dumps_are_forbidden_for_good() {
    in_child("core_dumps_are_forbidden_for_good", || {
        forbid_core_dumps().unwrap();
        assert_eq!(getrlimit(Resource::Core).maximum, Some(0));
        assert_eq!(dumpable_behavior().unwrap(), DumpableBehavior::NotDumpable);
    });
}
