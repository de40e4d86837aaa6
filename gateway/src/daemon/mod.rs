//! `rekeyd run`: starts the engine and its servers, reloads on SIGHUP and stops on SIGTERM.

mod config_gauges;
mod etcd;
mod groups;
mod listeners;
mod log_loss;
mod logging;
mod reload;
mod setup;
mod systemd;
mod waiting;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use prometheus::Registry;
use rekey_serve::CatchUpServer;
use rekey_serve::MetricsServer;
use rekey_serve::{self as serve, Stop};
use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{Signal, SignalKind, signal};

use self::config_gauges::ConfigGauges;
use self::groups::Opened;
use self::listeners::AbsentAddresses;
use self::log_loss::LogMetrics;
pub use self::log_loss::UNWRITTEN_AUDIT;
use self::logging::Log;
use self::reload::Reloader;
pub use self::setup::Setup;
use crate::api::{AdminServer, SocketFile};
use crate::config::{Config, Key};
use crate::enrolment::EnrolmentServer;
use crate::failure::Failure;
use crate::operations::Operations;

/// How long callers get to collect their answers once the engine has stopped.
const FAREWELL: Duration = Duration::from_secs(5);
/// For the store, the sender, the listeners and the metrics' connections.
const OTHER_DESCRIPTORS: usize = 256;
/// How often the gateway looks at its host.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(PartialEq, Eq)]
enum Wake {
    Stop,
    Reload,
    Check,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
}

/// Returns once the gateway has stopped.
pub fn run(file: &Path) -> Result<(), Failure> {
    rekey_transport::forbid_core_dumps().map_err(Failure::failed)?;
    umask(Mode::from_raw_mode(0o077));
    let runtime = Builder::new_multi_thread()
        .thread_name("serve")
        .enable_all()
        .build()
        .map_err(Failure::failed)?;
    // From here on a signal waits for the start to finish, rather than killing the process.
    let mut signals = runtime
        .block_on(async { Signals::catch() })
        .map_err(Failure::failed)?;
    let config = Config::load(file)?;
    let log = Log::start(config.log_level, config.log_json);
    let pause = || runtime.block_on(signals.next()) != Wake::Stop;
    let Some(setup) = waiting::setup(file, pause)? else {
        return log_loss::save_unwritten_audit(&config.state);
    };
    let state = setup.config.state.clone();
    log_loss::warn_of_unwritten_audit(&state);
    setup
        .warnings()
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    if let Err(cause) = setup.config.check_scope() {
        tracing::warn!("{cause}");
    }
    let served = serve(setup, log, signals, &runtime);
    runtime.shutdown_timeout(FAREWELL);
    served.and(log_loss::save_unwritten_audit(&state))
}

fn serve(setup: Setup, log: Log, mut signals: Signals, runtime: &Runtime) -> Result<(), Failure> {
    let registry = Registry::new();
    let gauges = ConfigGauges::register(&registry).map_err(Failure::failed)?;
    gauges.show(&setup.config, &setup.pki);
    let log_metrics = LogMetrics::register(&registry).map_err(Failure::failed)?;
    // First, since its lock is what keeps a second gateway away from this one's sockets.
    let store = Opened::open(&setup, &registry)?;
    let cluster = setup.config.cluster.as_ref();
    let name = cluster.map(|cluster| cluster.settings.name.as_str());
    let mut audited = rekey_audit::Run::prepare(&setup.config.state, name);
    let metrics = MetricsServer::start(&setup.config.metrics, &registry)
        .map_err(unusable(&setup.config, "metrics.listen"))?;
    systemd::loading();
    let (served, storage) = store.serve(&setup, &registry)?;
    let engine = served.running.engine();
    let Setup {
        config,
        interface,
        pki,
        signer,
        ..
    } = setup;
    let unusable = |key| unusable(&config, key);

    let operations = Arc::new(Operations::new(
        engine.clone(),
        storage,
        pki,
        interface.name.clone(),
        runtime.handle(),
    ));
    let (stopper, stop) = Stop::new();
    let socket = runtime.block_on(listen(&config, &operations, &registry, stop))?;
    let catch_up = CatchUpServer::start(
        &config.enrolment.listen,
        config.catch_up,
        engine.clone(),
        signer,
        &registry,
    )
    .map_err(unusable("enrolment.listen"))?;
    let status = runtime
        .block_on(operations.status())
        .map_err(Failure::failed)?;
    audited.begin();
    let mut absent = AbsentAddresses::default();
    absent.check(&config, &metrics);
    metrics.set_ready(engine.clone());
    let reporter = runtime.spawn(systemd::report(engine.clone()));
    systemd::ready();
    tracing::info!(
        version = status.version,
        groups = status.groups,
        members = status.members,
        enrolment = status.enrolment.join(" "),
        interface = status.interface,
        kernel = status.kernel,
        transport = status.transport,
        "ready"
    );

    let mut reloader = Reloader {
        reloaded: None,
        started: &config,
        interface,
        engine,
        operations,
        catch_up: &catch_up,
        gauges,
        log,
    };
    loop {
        match runtime.block_on(signals.next()) {
            Wake::Stop => break,
            Wake::Reload => {
                systemd::reloading();
                reloader.reload();
                systemd::ready();
            }
            Wake::Check => {
                absent.check(&config, &metrics);
                reloader.follow_interface();
                log_metrics.update();
            }
        }
    }

    tracing::info!("stopping");
    reporter.abort();
    systemd::stopping();
    metrics.set_stopping();
    if let Some(membership) = &served.membership {
        membership.hand_over();
    }
    stopper.send_replace(true);
    drop(socket);
    served.running.stop();
    let _ = runtime.block_on(async { tokio::time::timeout(FAREWELL, stopper.closed()).await });
    drop(served.membership);
    drop(audited);
    tracing::info!("stopped");
    Ok(())
}

/// Starts the enrolment server and the admin API.
async fn listen(
    config: &Config,
    operations: &Arc<Operations>,
    registry: &Registry,
    stop: Stop,
) -> Result<SocketFile, Failure> {
    let max_connections = affordable_connections(config.max_connections);
    let enrolment = EnrolmentServer::new(
        operations.clone(),
        config.timeout,
        max_connections,
        registry,
    )
    .map_err(Failure::failed)?;
    let admin =
        AdminServer::new(operations.clone(), config.timeout, registry).map_err(Failure::failed)?;
    for &address in &config.enrolment.listen {
        let listener = serve::listen(address).map_err(unusable(config, "enrolment.listen"))?;
        tokio::spawn(enrolment.clone().run(listener, stop.clone()));
    }
    for &address in &config.admin.listen {
        let listener = serve::listen(address).map_err(unusable(config, "admin.listen"))?;
        tokio::spawn(admin.clone().run_remote(listener, stop.clone()));
    }
    let path = &config.admin_socket;
    let (socket, listener) = SocketFile::listen(path).await.map_err(|cause| {
        Failure::Failed(config.origin.describe(
            "admin.socket",
            format!("cannot listen on {}: {cause}", path.display()),
        ))
    })?;
    tokio::spawn(admin.run_local(listener, stop));
    Ok(socket)
}

fn unusable(config: &Config, key: Key) -> impl Fn(io::Error) -> Failure {
    move |cause| Failure::Failed(config.origin.describe(key, cause))
}

/// Raises the limit on open files, and keeps strangers from using up what the store needs.
fn affordable_connections(wanted: usize) -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
    let limit = getrlimit(Resource::Nofile)
        .current
        .map_or(usize::MAX, |limit| limit as usize);
    let affordable = limit
        .saturating_sub(AdminServer::DESCRIPTORS + OTHER_DESCRIPTORS)
        .max(limit / 4);
    if affordable < wanted {
        tracing::warn!(
            "enrolment.max_connections is lowered to {affordable}, since only {limit} files may be open"
        );
    }
    wanted.min(affordable)
}

impl Signals {
    fn catch() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
        })
    }

    async fn next(&mut self) -> Wake {
        tokio::select! {
            biased;
            _ = self.terminate.recv() => Wake::Stop,
            _ = self.interrupt.recv() => Wake::Stop,
            _ = self.hang_up.recv() => Wake::Reload,
            () = tokio::time::sleep(CHECK_INTERVAL) => Wake::Check,
        }
    }
}
