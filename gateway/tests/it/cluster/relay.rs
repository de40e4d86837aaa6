//! A relay between a gateway and etcd, which can lose answers and hold requests back.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

/// Long enough for a request, and too short for the cancellation that follows its timeout.
const HELD_FOR: Duration = Duration::from_millis(700);

pub struct Relay {
    address: SocketAddr,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    links: Mutex<Vec<Arc<Link>>>,
    refusing: AtomicBool,
    ended: AtomicBool,
}

struct Link {
    etcd: TcpStream,
    mute: AtomicBool,
    holding: AtomicBool,
    held: Mutex<Vec<u8>>,
}

impl Relay {
    pub fn to(etcd: SocketAddr) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let relay = Self {
            address: listener.local_addr().unwrap(),
            shared: Arc::default(),
        };
        let shared = relay.shared.clone();
        thread::spawn(move || {
            for gateway in listener
                .incoming()
                .flatten()
                .take_while(|_| !shared.ended.load(SeqCst))
            {
                if !shared.refusing.load(SeqCst) {
                    shared.links.lock().unwrap().push(Link::open(gateway, etcd));
                }
            }
        });
        relay
    }

    pub fn endpoints(&self) -> Vec<String> {
        vec![format!("http://{}", self.address)]
    }

    /// On the connections that are open, requests still reach etcd, and no answer comes back.
    pub fn lose_answers(&self) {
        self.shared
            .links
            .lock()
            .unwrap()
            .iter()
            .for_each(|link| link.mute.store(true, SeqCst));
    }

    /// Holds back the next request of each connection, and refuses new connections.
    pub fn cut(&self) {
        self.shared.refusing.store(true, SeqCst);
        self.shared
            .links
            .lock()
            .unwrap()
            .iter()
            .for_each(|link| link.holding.store(true, SeqCst));
    }

    pub fn admit_new_connections(&self) {
        self.shared.refusing.store(false, SeqCst);
    }

    /// Delivers what was held back, and returns it.
    pub fn deliver_late(&self) -> Vec<u8> {
        let links = self.shared.links.lock().unwrap();
        let deliver = |link: &Arc<Link>| {
            let held = std::mem::take(&mut *link.held.lock().unwrap());
            (&link.etcd).write_all(&held).unwrap();
            held
        };
        links.iter().flat_map(deliver).collect()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.ended.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

impl Link {
    fn open(gateway: TcpStream, etcd: SocketAddr) -> Arc<Self> {
        let etcd = TcpStream::connect(etcd).unwrap();
        gateway
            .set_nodelay(true)
            .and(etcd.set_nodelay(true))
            .unwrap();
        let link = Arc::new(Self {
            etcd,
            mute: false.into(),
            holding: false.into(),
            held: Mutex::default(),
        });
        let (up, down, back) = (link.clone(), link.clone(), gateway.try_clone().unwrap());
        thread::spawn(move || {
            let mut first_held = None;
            each_read(&gateway, |bytes| {
                if !up.holding.load(SeqCst) {
                    let _ = (&up.etcd).write_all(bytes);
                } else if first_held.get_or_insert_with(Instant::now).elapsed() < HELD_FOR {
                    up.held.lock().unwrap().extend(bytes);
                }
            });
        });
        thread::spawn(move || {
            each_read(&down.etcd, |bytes| {
                if !down.mute.load(SeqCst) {
                    let _ = (&back).write_all(bytes);
                }
            });
        });
        link
    }
}

fn each_read(mut stream: &TcpStream, mut take: impl FnMut(&[u8])) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = stream.read(&mut buffer) {
        take(&buffer[..length]);
    }
}
