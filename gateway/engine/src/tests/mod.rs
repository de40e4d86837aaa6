//! The engine with its real threads, heard through real sockets on loopback.

mod calls;
mod enrolments;
mod restoring;
mod schedule;
mod sending;
mod slow_store;

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use prometheus::Registry;
use rekey_crypto::Secret;
use rekey_keytree::{Epoch, Records, Scheme};
use rekey_store::NoStore;
use rekey_transport::Receiver;
use rekey_wire::enrol::{Action, Reply, Request};
use rekey_wire::{EpochInfo, GroupId, GroupName, Kind, MemberName, Prefix, Signer, read_epoch};

use crate::call::Call;
use crate::threads::start_with_entropy;
use crate::{Applied, Changes, Engine, Identity, Pending, Running, Settings};

const GROUP: GroupId = GroupId(7);
const PATIENCE: Duration = Duration::from_secs(60);

/// An engine with one group, and a socket on all of that group's addresses.
struct Rig {
    engine: Engine,
    running: Running,
    signer: Arc<Signer>,
    /// What the engine draws, until the test sets another.
    entropy: Arc<Mutex<Secret>>,
    socket: Receiver,
}

/// One epoch as it was received.
struct Heard {
    applied: Applied,
    datagrams: Vec<Vec<u8>>,
    info: EpochInfo,
    records: Records,
}

impl Rig {
    fn start(scheme: Scheme, open: bool, adjust: impl FnOnce(&mut Settings)) -> Self {
        let mut settings = Settings::default();
        settings
            .addresses
            .first
            .set_port(rekey_testbed::free_port());
        settings.addresses.lanes = 4;
        settings.pace.interval = Duration::ZERO;
        settings.send.rate_bits_per_second = Some(200_000_000);
        adjust(&mut settings);
        let addresses = settings.addresses;
        let lanes = (0..addresses.lanes).map(|lane| addresses.lane(GROUP, lane));
        let joined: Vec<IpAddr> = lanes
            .chain([addresses.head(GROUP)])
            .map(|to| to.ip())
            .collect();
        let socket = Receiver::open("lo", &joined, addresses.first.port(), Some(16 << 20)).unwrap();

        let signer = Arc::new(Signer::from_seed(&Secret::from_bytes([9; 32])));
        let entropy = Arc::new(Mutex::new(Secret::from_bytes([1; 32])));
        let drawn = entropy.clone();
        let draw = Box::new(move || drawn.lock().unwrap().clone());
        let running = start_with_entropy(
            settings,
            signer.clone(),
            Box::new(NoStore),
            &Registry::new(),
            draw,
        )
        .unwrap();
        let engine = running.engine();
        let (created, answer) = Pending::new();
        assert!(
            engine
                .calls
                .send(Call::Create {
                    settings: Box::default(),
                    name: name(),
                    id: GROUP,
                    scheme,
                    open,
                    answer
                })
                .is_ok()
        );
        created.wait().unwrap();
        Self {
            engine,
            running,
            signer,
            entropy,
            socket,
        }
    }

    fn submit(&self, evict: &[u32], add: &[u32]) -> Pending<Applied> {
        let mut changes = Changes::default();
        evict
            .iter()
            .for_each(|number| changes.evict(&number.to_string()).unwrap());
        add.iter()
            .for_each(|number| changes.add(&number.to_string()).unwrap());
        self.engine.change(name(), changes)
    }

    /// Makes one epoch from `seed`, and listens until all of it has come.
    fn epoch(&mut self, seed: [u8; 32], evict: &[u32], add: &[u32]) -> Heard {
        *self.entropy.lock().unwrap() = Secret::from_bytes(seed);
        let epoch = self.engine.show(name()).wait().unwrap().epoch.next();
        let pending = self.submit(evict, add);
        let datagrams = self.hear(epoch);
        let (info, records) = read_epoch(
            datagrams.iter().map(Vec::as_slice),
            &self.signer.public_key(),
        )
        .unwrap();
        Heard {
            applied: pending.wait().unwrap(),
            datagrams,
            info,
            records,
        }
    }

    /// The third copy of the head is an epoch's last packet.
    fn hear(&mut self, epoch: Epoch) -> Vec<Vec<u8>> {
        let (mut datagrams, mut heads) = (Vec::new(), 0);
        let deadline = std::time::Instant::now() + PATIENCE;
        while heads < 3 {
            assert!(
                std::time::Instant::now() < deadline,
                "epoch {epoch} did not arrive"
            );
            self.socket.wait(PATIENCE).unwrap();
            let _ = self.socket.receive(|datagram| {
                let prefix = Prefix::parse(datagram).unwrap();
                if prefix.epoch == epoch && prefix.kind != Kind::Heartbeat {
                    heads += usize::from(prefix.kind == Kind::Head);
                    datagrams.push(datagram.to_vec());
                }
            });
        }
        datagrams
    }

    fn enrol(&self, number: u32, action: Action) -> Pending<Reply> {
        self.engine.enrol(
            identity(number, 1),
            Request {
                group: name(),
                action,
            },
        )
    }
}

fn name() -> GroupName {
    GroupName::new("g").unwrap()
}

fn identity(number: u32, issued_ms: u64) -> Identity {
    Identity {
        name: MemberName::new(&number.to_string()).unwrap(),
        issued_ms,
    }
}

fn numbers(range: std::ops::Range<u32>) -> Vec<u32> {
    range.collect()
}
