//! Stands between a member and its gateway, and can keep a welcome on its way.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rekey_testbed::{Host, free_port};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::runtime::Runtime;

use crate::site::runtime;

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<State>,
    _runtime: Runtime,
}

#[derive(Default)]
struct State {
    holds: AtomicBool,
    held: AtomicUsize,
}

impl Relay {
    /// It runs in `host`, which is the member's.
    pub fn start(host: &Host, gateway: SocketAddr) -> Self {
        let (address, state) = (
            SocketAddr::from((host.ipv4(), free_port())),
            Arc::<State>::default(),
        );
        let runtime = host.run(|| {
            let runtime = runtime();
            let tcp = runtime.block_on(TcpListener::bind(address)).unwrap();
            let udp = runtime.block_on(UdpSocket::bind(address)).unwrap();
            runtime.spawn(pass_datagrams(udp, gateway));
            let state = state.clone();
            runtime.spawn(async move {
                while let Ok((member, _)) = tcp.accept().await {
                    tokio::spawn(pass_enrolment(member, gateway, state.clone()));
                }
            });
            runtime
        });
        Self {
            address,
            state,
            _runtime: runtime,
        }
    }

    pub fn hold_welcomes(&self, holds: bool) {
        self.state.holds.store(holds, SeqCst);
    }

    /// How many enrolments have had their welcome held, and are not over.
    pub fn held(&self) -> usize {
        self.state.held.load(SeqCst)
    }
}

async fn pass_datagrams(socket: UdpSocket, gateway: SocketAddr) {
    let (mut buffer, mut member) = ([0; 4096], gateway);
    while let Ok((bytes, from)) = socket.recv_from(&mut buffer).await {
        let to = if from == gateway { member } else { gateway };
        member = if from == gateway { member } else { from };
        let _ = socket.send_to(&buffer[..bytes], to).await;
    }
}

/// In TLS 1.3 the welcome is what the gateway sends in its second turn.
async fn pass_enrolment(mut member: TcpStream, gateway: SocketAddr, state: Arc<State>) {
    let Ok(mut gateway) = TcpStream::connect(gateway).await else {
        return;
    };
    let (mut up, mut down) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    let (mut answered, mut asked, mut held) = (false, false, false);
    loop {
        let passed = tokio::select! {
            read = member.read(&mut up) => {
                let Ok(bytes @ 1..) = read else { break };
                asked = answered;
                gateway.write_all(&up[..bytes]).await
            }
            Ok(bytes @ 1..) = gateway.read(&mut down) => {
                answered = true;
                while asked && state.holds.load(SeqCst) {
                    if !std::mem::replace(&mut held, true) {
                        state.held.fetch_add(1, SeqCst);
                    }
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
                member.write_all(&down[..bytes]).await
            }
        };
        if passed.is_err() {
            break;
        }
    }
    state.held.fetch_sub(held.into(), SeqCst);
}
