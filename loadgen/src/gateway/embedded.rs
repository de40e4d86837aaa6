//! A gateway inside this process: the real engine, store, transport and catch-up server.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::sync::Arc;

use prometheus::Registry;
use rekey_crypto::Secret;
use rekey_engine::{self as engine, Engine, EngineError, Identity, Pace, Running, Settings};
use rekey_member::probe::{self, Faults};
use rekey_member::{Events, Member, Options};
use rekey_serve::{CatchUpLimits, CatchUpServer};
use rekey_store::{self as store, MasterKey, NoStore, Store};
use rekey_transport::Receiver;
use rekey_wire::enrol::{Action, Reply, Request};
use rekey_wire::{GroupName, MemberName, Refusal, Signer, Welcome};
use tempfile::TempDir;

use super::Setup;
use crate::cli::{Limit, Rate};
use crate::failure::{Failure, failed, usage};
use crate::plan::Plan;

const MBIT: u64 = 1_000_000;

/// The fields are dropped in order, so the folder goes after the store is closed.
pub struct Embedded {
    pub engine: Engine,
    /// As they are once the groups are filled.
    settings: Settings,
    on_loopback: bool,
    registry: Registry,
    catch_up: CatchUpServer,
    _running: Running,
    _port: Receiver,
    folder: Option<TempDir>,
}

impl From<EngineError> for Failure {
    fn from(error: EngineError) -> Self {
        failed(error)
    }
}

impl Embedded {
    pub fn start(plan: &Plan, registry: &Registry) -> Result<Self, Failure> {
        let mut settings = settings(plan);
        let interface = settings.send.check().map_err(usage)?;
        let (port, held_port) = free_port(&settings)
            .map_err(|cause| failed(format!("cannot find a free port: {cause}")))?;
        settings.addresses.first.set_port(port);
        let (store, folder) = open_store(plan.flags.embedded.store.as_deref())?;

        // The fill is not measured. Where it crosses no real link, it need not be slow either.
        let mut filling = settings.clone();
        filling.pace = Pace::default();
        filling
            .send
            .rate_bits_per_second
            .take_if(|_| interface.is_loopback);
        let signer = Arc::new(Signer::from_seed(&Secret::random()));
        let running = engine::start(filling, signer.clone(), store, registry).map_err(failed)?;

        // All probes ask from one address.
        let mut limits = CatchUpLimits::default();
        limits.per_source_per_second = limits.per_second;
        let listen = [SocketAddr::from((Ipv4Addr::LOCALHOST, 0))];
        let catch_up = CatchUpServer::start(&listen, limits, running.engine(), signer, registry)
            .map_err(failed)?;
        Ok(Self {
            engine: running.engine(),
            settings,
            on_loopback: interface.is_loopback,
            registry: registry.clone(),
            catch_up,
            _running: running,
            _port: held_port,
            folder,
        })
    }

    pub async fn setup(&self) -> Result<Setup, Failure> {
        let status = self.engine.status().await?;
        Ok(Setup {
            kernel: status.kernel.to_owned(),
            transport: status.transport.to_owned(),
            shards: status.shards,
            embedded: true,
            store: self.folder.is_some(),
            parity: Some(self.settings.parity),
            send_rate_mbits: self
                .settings
                .send
                .rate_bits_per_second
                .map(|bits| bits / MBIT),
        })
    }

    /// An engine sends what it has before it stops, which under a low cap can take long. On a real
    /// link the cap stays all the same.
    pub async fn stop(self) {
        if self.on_loopback {
            let _ = self.engine.set_pace(self.settings.pace, None).await;
        }
    }

    pub async fn end_fill(&self) -> Result<(), Failure> {
        let Settings { pace, send, .. } = &self.settings;
        self.engine
            .set_pace(*pace, send.rate_bits_per_second)
            .await
            .map_err(failed)
    }

    /// The probe's first keys come straight from the engine. All later ones come by its sockets.
    pub fn enrol(
        &self,
        group: GroupName,
        name: &str,
        options: Options,
        faults: Faults,
    ) -> impl Future<Output = Result<(Member, Events), Failure>> + use<> {
        let (engine, gateways) = (self.engine.clone(), self.catch_up.addresses().to_vec());
        let name: MemberName = name.parse().expect("probes have valid names");
        let ask = move |action| {
            let who = Identity {
                name: name.clone(),
                issued_ms: 0,
            };
            let reply = engine.enrol(
                who,
                Request {
                    group: group.clone(),
                    action,
                },
            );
            async move { welcome(reply.await.map_err(|error| Refusal::from(&error))?) }
        };
        async move {
            let welcome = ask(Action::Join).await.map_err(failed)?;
            probe::start(
                welcome,
                &gateways,
                move |held| ask(Action::Resume(held)),
                &options,
                faults,
            )
            .map_err(failed)
        }
    }

    pub fn stage_seconds(&self) -> BTreeMap<String, f64> {
        let families = self.registry.gather();
        let stages = families
            .iter()
            .filter(|family| family.name() == "rekeyd_stage_seconds");
        let total = |stage: &prometheus::proto::Metric| {
            Some((
                stage.get_label().first()?.value().to_owned(),
                stage.get_histogram().get_sample_sum(),
            ))
        };
        stages
            .flat_map(|family| family.get_metric())
            .filter_map(total)
            .collect()
    }
}

fn settings(plan: &Plan) -> Settings {
    let (flags, mut settings) = (&plan.flags.embedded, Settings::default());
    settings.shards = flags.shards.unwrap_or(settings.shards);
    settings.pin_cores = flags.pin_cores;
    settings.kernel = flags.kernel;
    settings.parity = flags.parity.unwrap_or(settings.parity);
    settings.pace.batch = plan
        .batch()
        .map_or(settings.pace.batch, |batch| batch as usize);
    if let Some(bits) = plan.member_bits_per_second() {
        settings.use_member_budget(bits);
    }
    settings.send.transport = flags.transport;
    if let Some(interface) = &plan.flags.interface {
        settings.send.interface.clone_from(interface);
    }
    if let Some(Limit(mbits)) = flags
        .send_rate
        .or((plan.rate == Rate::Max).then_some(Limit(None)))
    {
        settings.send.rate_bits_per_second = mbits.map(|mbits| mbits * MBIT);
    }
    settings
}

/// A multicast port for this run alone. The socket hears nothing: it only keeps the kernel from
/// handing the port to someone else, while probes can still share it.
fn free_port(settings: &Settings) -> Result<(u16, Receiver), Failure> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0));
    let port = socket
        .and_then(|socket| socket.local_addr())
        .map_err(failed)?
        .port();
    let unused = settings.addresses.data(rekey_wire::GroupId(0)).ip();
    Ok((
        port,
        Receiver::open(&settings.send.interface, &[unused], port, None).map_err(failed)?,
    ))
}

fn open_store(flag: Option<&Path>) -> Result<(Box<dyn Store>, Option<TempDir>), Failure> {
    if flag.is_some_and(|flag| flag.as_os_str() == "none") {
        return Ok((Box::new(NoStore), None));
    }
    let parent = flag.map_or_else(std::env::temp_dir, Path::to_owned);
    let folder = TempDir::with_prefix_in("rekey-loadgen-", &parent).map_err(|cause| {
        usage(format!(
            "cannot make a store in {parent:?}: {}; choose a folder with --store",
            cause.kind()
        ))
    })?;
    let (state, key) = (folder.path().join("state"), MasterKey::random());
    store::Embedded::create(&state, &key).map_err(failed)?;
    Ok((
        Box::new(store::Embedded::open(&state, &key).map_err(failed)?),
        Some(folder),
    ))
}

fn welcome(reply: Reply) -> Result<Welcome, Refusal> {
    match reply {
        Reply::Welcome(welcome) => Ok(*welcome),
        Reply::Refused(refusal) => Err(refusal),
        Reply::Left => Err(Refusal::NotAMember),
    }
}
