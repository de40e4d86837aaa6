//! `rekey-loadgen`: churns a gateway's members, and checks with real ones that the keys arrive.

#![forbid(unsafe_code)]

mod churn;
mod cli;
mod enrolments;
mod failure;
mod figures;
mod gateway;
mod latency;
mod load;
mod metrics;
mod plan;
mod probes;
mod process;
mod progress;
mod report;
mod search;
mod session;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use cli::{Cli, Command, Rate};
use failure::{Failure, failed, usage};
use gateway::Gateway;
use metrics::Metrics;
use plan::Plan;
use prometheus::Registry;
use rekey_manpage::generate;
use rekey_serve::MetricsServer;
use report::Report;
use report::page::Page;
use session::Session;
use tokio::signal::unix::{SignalKind, signal};

fn main() -> ExitCode {
    let outcome = match Cli::try_parse() {
        Ok(Cli {
            command: Some(Command::Generate { what }),
            ..
        }) => generate(what, Cli::command(), &mut io::stdout()).map_err(failed),
        Ok(flags) => Plan::new(flags).and_then(|plan| run(&plan)),
        Err(error) if error.use_stderr() => Err(usage(cli::one_line(&error))),
        Err(help) => help.exit(),
    };
    outcome.map_or_else(|failure| failure.report(), |()| ExitCode::SUCCESS)
}

/// The load is made on this thread, and the probes run on the runtime's.
fn run(plan: &Plan) -> Result<(), Failure> {
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(tracing::Level::WARN);
    log.with_target(false)
        .without_time()
        .log_internal_errors(false)
        .init();
    process::allow_many_sockets();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime
        .worker_threads(cores.min(plan.probes.div_ceil(8).max(1) as usize))
        .thread_name("probes");
    runtime
        .enable_all()
        .build()
        .map_err(failed)?
        .block_on(async {
            let interrupted = interruption().map_err(failed)?;
            let page = plan
                .flags
                .report
                .as_deref()
                .map(Page::reserve)
                .transpose()?;
            let registry = Registry::new();
            let metrics = Metrics::register(&registry).map_err(failed)?;
            let server = plan
                .flags
                .metrics
                .map(|address| MetricsServer::start(&[address], &registry));
            let server = server.transpose().map_err(usage)?;
            let gateway = Gateway::open(plan, &registry).await?;
            if let Some(server) = &server {
                gateway.expose(server);
                progress::say(format_args!(
                    "Metrics are at http://{}/metrics",
                    server.addresses()[0]
                ));
            }

            let report = tokio::select! {
                report = measure(plan, &gateway, metrics) => report,
                () = interrupted => Err(failed("interrupted")),
            };
            let published = report.and_then(|report| publish(&report, plan, page));
            gateway.close(published).await
        })
}

async fn measure(plan: &Plan, gateway: &Gateway, metrics: Metrics) -> Result<Report, Failure> {
    let mut session = Session::fill(plan, gateway, metrics).await?;
    let (search, run) = match (plan.flags.search_p99, plan.rate) {
        (Some(limit_ms), Rate::PerSecond(first)) => {
            let (search, run) = search::search(&mut session, plan, first, limit_ms).await?;
            (Some(search), run)
        }
        (_, rate) => (None, session.run(rate).await?),
    };
    Ok(Report::new(
        plan,
        gateway.setup().await?,
        session.fill_time,
        run,
        search,
    ))
}

fn publish(report: &Report, plan: &Plan, page: Option<Page>) -> Result<(), Failure> {
    let text = if plan.flags.json {
        serde_json::to_string(report).map_err(failed)? + "\n"
    } else {
        report.to_string()
    };
    let printed = print(text);
    let written = page.map_or(Ok(()), |page| page.write(report, plan));
    report.check().and(printed).and(written)
}

fn print(text: impl AsRef<[u8]>) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_ref()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(failed(format!("cannot print the result: {cause}")))
        }
        _ => Ok(()),
    }
}

/// Catches the signals at once, so that none of them leaves a store or a group behind.
fn interruption() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
