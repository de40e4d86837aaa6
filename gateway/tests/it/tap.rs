//! Records a gateway's rekey packets on loopback, and checks that no nonce serves twice.
//!
//! A nonce is an epoch's salt and a wrap's place. So no key and nonce pair carries two plaintexts
//! if each salt belongs to one epoch, and an epoch that is sent again is the same byte for byte.

use std::collections::HashMap;
use std::fs;
use std::net::Ipv4Addr;
use std::sync::mpsc::{self, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use rekey_crypto::Secret;
use rekey_keytree::Epoch;
use rekey_testbed::Gateway;
use rekey_transport::Receiver;
use rekey_wire::{GroupId, Head, Kind, Packet, Position, Prefix, PublicKey, Signer};

pub struct Tap {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<Seen>,
}

#[derive(Default)]
struct Seen {
    /// A head has no position.
    packets: HashMap<(GroupId, Epoch, Option<Position>), Vec<u8>>,
    salts: HashMap<[u8; 11], (GroupId, Epoch)>,
}

impl Tap {
    /// Puts all groups on the same few addresses, so the gateway must not have started yet.
    pub fn open(gateway: &Gateway) -> Self {
        gateway.set("multicast.sets", "1");
        gateway.set("multicast.lanes", "1");
        let config: toml::Table = fs::read_to_string(gateway.config())
            .unwrap()
            .parse()
            .unwrap();
        let port = config["multicast"]["port"].as_integer().unwrap() as u16;
        let addresses = [0, 2].map(|last| Ipv4Addr::new(239, 192, 0, last).into());
        let mut receiver = Receiver::open("lo", &addresses, port, Some(8 << 20)).unwrap();
        let seed = hex::decode(
            fs::read_to_string(gateway.folder().join("signing.key"))
                .unwrap()
                .trim(),
        )
        .unwrap();
        let signed_by =
            Signer::from_seed(&Secret::from_bytes(seed.try_into().unwrap())).public_key();

        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            let mut seen = Seen::default();
            while stopped.try_recv() == Err(TryRecvError::Empty) {
                if receiver.wait(Duration::from_millis(20)).unwrap() {
                    let _ = receiver.receive(|datagram| seen.note(datagram, &signed_by));
                }
            }
            seen
        });
        Self { stop, thread }
    }

    /// Panics if a nonce served twice. Returns the number of epochs that were seen.
    pub fn close(self) -> usize {
        drop(self.stop);
        self.thread
            .join()
            .expect("no nonce serves twice")
            .salts
            .len()
    }
}

impl Seen {
    fn note(&mut self, datagram: &[u8], signed_by: &PublicKey) {
        let Prefix { kind, group, epoch } = Prefix::parse(datagram).unwrap();
        let position = match kind {
            Kind::Head => None,
            Kind::Data => Some(Packet::parse(datagram).unwrap().position),
            _ => return,
        };
        let sum = digest(&SHA256, datagram).as_ref().to_vec();
        match self.packets.insert((group, epoch, position), sum.clone()) {
            Some(earlier) => assert!(earlier == sum, "two epochs of {group} have number {epoch}"),
            None if kind == Kind::Head => {
                let salt = Head::verify(datagram, signed_by).unwrap().info.salt;
                assert_eq!(
                    self.salts.insert(salt.0, (group, epoch)),
                    None,
                    "a salt came twice"
                );
            }
            None => {}
        }
    }
}
