//! Times a real `rekeyd`'s enrolments beside a bare rustls loop that makes the same handshake.
//!
//! The loop is a thread for each client, which accepts, reads the request, writes a welcome that it
//! was given, and closes. The same clients call both in short turns, and each keeps its median turn.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use rcgen::{CertificateParams, Issuer, KeyPair, PKCS_ED25519};
use rekey_testbed::{Gateway, PATIENCE};
use rekey_wire::enrol::{Action, LENGTH_BYTES, Protocol, Reply, Request, RequestExtras};
use rekey_wire::{Credential, GroupName};
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{
    ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};
use serde::Serialize;

use super::rig::{Result, thread_time};

const GROUP: &str = "bench";
const PROTOCOL: Protocol = Protocol::V2;
/// Enrolments under way at once.
const CLIENTS: usize = 32;
const TURNS: u32 = 7;

#[derive(Debug, Serialize)]
pub struct Enrolments {
    pub rekeyd: Server,
    pub bare: Server,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Server {
    /// While the clients share its cores.
    pub per_second: f64,
    /// The server's own time for each, in the kernel too.
    pub processor_us: f64,
}

struct Clients {
    configs: Vec<Arc<ClientConfig>>,
    server_name: ServerName<'static>,
    request: Vec<u8>,
    next: AtomicUsize,
}

struct BareLoop {
    listener: TcpListener,
    config: Arc<ServerConfig>,
    welcome: Vec<u8>,
    spent_ns: AtomicU64,
    stopped: AtomicBool,
}

/// Takes about `budget`, with this many different members. It starts the `rekeyd` that is beside
/// this program.
pub fn measure(members: usize, budget: Duration) -> Result<Enrolments> {
    let mut gateway = Gateway::start();
    let clients = Clients::list_and_issue(&gateway, members)?;
    let bare = BareLoop::like(&gateway, &clients)?;
    let (address, pid) = (bare.listener.local_addr()?, gateway.process().id());
    let length = budget / (2 * TURNS);
    let turns: Result<Vec<_>> = thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(|| bare.run());
        }
        let bare_time = || Ok(Duration::from_nanos(bare.spent_ns.load(Relaxed)));
        let turn = |_| {
            let rekeyd = clients.turn(gateway.address, length, || process_time(pid))?;
            Ok((rekeyd, clients.turn(address, length, bare_time)?))
        };
        let turns = (0..TURNS).map(turn).collect();
        bare.stopped.store(true, Relaxed);
        (0..CLIENTS).for_each(|_| drop(TcpStream::connect(address)));
        turns
    });
    let (rekeyd, bare) = turns?.into_iter().unzip();
    Ok(Enrolments {
        rekeyd: median(rekeyd),
        bare: median(bare),
    })
}

impl Clients {
    fn list_and_issue(gateway: &Gateway<'_>, members: usize) -> Result<Self> {
        let (list, folder) = (
            gateway.folder().join("names"),
            gateway.folder().join("issued"),
        );
        let names: String = (0..members).map(|number| format!("m{number}\n")).collect();
        fs::write(&list, names)?;
        gateway.ctl(&format!("group create {GROUP}"));
        let (list, out) = (list.to_string_lossy(), folder.to_string_lossy());
        for args in [
            &["member", "import", GROUP, &list][..],
            &["credential", "issue", "--from", &list, "--out", &out],
        ] {
            let output = gateway.try_ctl(args);
            if !output.status.success() {
                return Err(String::from_utf8_lossy(&output.stderr).into());
            }
        }
        let read = |number| {
            let file = File::open(folder.join(format!("m{number}.credential")))?;
            Ok(Credential::read(file)?)
        };
        let credentials = (0..members).map(read).collect::<Result<Vec<_>>>()?;
        let request = Request {
            group: GroupName::new(GROUP)?,
            action: Action::Join,
        };
        Ok(Self {
            configs: credentials
                .iter()
                .map(|credential| Arc::new(credential.tls_config(PROTOCOL.alpn())))
                .collect(),
            server_name: credentials[0].server_name().clone(),
            request: request.encode_in(PROTOCOL, &RequestExtras::default()),
            next: AtomicUsize::new(0),
        })
    }

    fn turn(
        &self,
        server: SocketAddr,
        length: Duration,
        server_time: impl Fn() -> Result<Duration>,
    ) -> Result<Server> {
        let (before, started) = (server_time()?, Instant::now());
        let client = || -> Result<f64> {
            let mut count = 0.0;
            while count == 0.0 || started.elapsed() < length {
                self.enrol(server)?;
                count += 1.0;
            }
            Ok(count)
        };
        let count = thread::scope(|scope| {
            let threads: Vec<_> = (0..CLIENTS).map(|_| scope.spawn(client)).collect();
            let counts = threads.into_iter().map(|thread| thread.join());
            counts
                .map(|count| count.map_err(|_| "a client panicked")?)
                .sum::<Result<f64>>()
        })?;
        Ok(Server {
            per_second: count / started.elapsed().as_secs_f64(),
            processor_us: server_time()?.saturating_sub(before).as_secs_f64() * 1e6 / count,
        })
    }

    /// Enrols the next member, and returns its welcome as it was sent.
    fn enrol(&self, server: SocketAddr) -> Result<Vec<u8>> {
        let config = &self.configs[self.next.fetch_add(1, Relaxed) % self.configs.len()];
        let connection = ClientConnection::new(config.clone(), self.server_name.clone())?;
        let mut stream = StreamOwned::new(connection, prompt(TcpStream::connect(server)?)?);
        stream.write_all(&self.request)?;
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply)?;
        match Reply::decode_in(PROTOCOL, reply.get(LENGTH_BYTES..).unwrap_or_default())? {
            Reply::Welcome(_) => Ok(reply),
            Reply::Refused(refusal) => Err(refusal.into()),
            Reply::Left => Err("the reply does not fit the request".into()),
        }
    }
}

impl BareLoop {
    /// It has the gateway's authority, kind of key, key exchange and welcome.
    fn like(gateway: &Gateway<'_>, clients: &Clients) -> Result<Self> {
        let read = |name| fs::read_to_string(gateway.folder().join(name));
        let (authority, key) = (read("ca.crt")?, KeyPair::generate_for(&PKCS_ED25519)?);
        let issuer = Issuer::from_ca_cert_pem(&authority, KeyPair::from_pem(&read("ca.key")?)?)?;
        let certificate = CertificateParams::new([clients.server_name.to_str().into_owned()])?
            .signed_by(&key, &issuer)?;
        let (mut roots, mut provider) = (RootCertStore::empty(), default_provider());
        roots.add(CertificateDer::from_pem_slice(authority.as_bytes())?)?;
        provider.kx_groups = vec![kx_group::X25519MLKEM768];
        let provider = Arc::new(provider);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier.build()?)
            .with_single_cert(
                vec![certificate.into()],
                PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
            )?;
        config.alpn_protocols = Protocol::alpn_names();
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self {
            listener: TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?,
            config: Arc::new(config),
            welcome: clients.enrol(gateway.address)?,
            spent_ns: AtomicU64::new(0),
            stopped: AtomicBool::new(false),
        })
    }

    fn run(&self) {
        let mut before = thread_time();
        while let Ok((socket, _)) = self.listener.accept()
            && !self.stopped.load(Relaxed)
        {
            // Its client reports a connection that fails.
            let _ = self.serve(socket);
            let earlier = std::mem::replace(&mut before, thread_time());
            self.spent_ns
                .fetch_add((before - earlier).as_nanos() as u64, Relaxed);
        }
    }

    fn serve(&self, socket: TcpStream) -> Result<()> {
        let connection = ServerConnection::new(self.config.clone())?;
        let (mut stream, mut length) = (
            StreamOwned::new(connection, prompt(socket)?),
            [0; LENGTH_BYTES],
        );
        stream.read_exact(&mut length)?;
        stream.read_exact(&mut vec![0; PROTOCOL.body_len(length)?])?;
        stream.conn.writer().write_all(&self.welcome)?;
        stream.conn.send_close_notify();
        Ok(stream.flush()?)
    }
}

fn prompt(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

/// What the living threads of another process have used. `stat` would count in steps of 10 ms.
fn process_time(pid: u32) -> Result<Duration> {
    let mut total = Duration::ZERO;
    for task in fs::read_dir(format!("/proc/{pid}/task"))? {
        if let Ok(text) = fs::read_to_string(task?.path().join("schedstat")) {
            total += Duration::from_nanos(text.split(' ').next().unwrap_or_default().parse()?);
        }
    }
    Ok(total)
}

fn median(mut turns: Vec<Server>) -> Server {
    let mut by = |figure: fn(&Server) -> f64| {
        turns.sort_by(|a, b| figure(a).total_cmp(&figure(b)));
        figure(&turns[turns.len() / 2])
    };
    Server {
        per_second: by(|turn| turn.per_second),
        processor_us: by(|turn| turn.processor_us),
    }
}
