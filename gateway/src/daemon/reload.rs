//! Takes up a changed config while the gateway runs: all that can be applied, or nothing.

use std::sync::Arc;

use rekey_engine::Engine;
use rekey_serve::CatchUpServer;
use rekey_transport::Interface;

use super::config_gauges::ConfigGauges;
use super::logging::Log;
use super::systemd;
use crate::config::{self, Config, Key, Origin};
use crate::failure::Failure;
use crate::operations::Operations;
use crate::pki;

pub struct Reloader<'a> {
    /// Settings that need a restart still have these values.
    pub started: &'a Config,
    /// The others have these.
    pub latest: Origin,
    pub interface: Interface,
    pub engine: Engine,
    pub operations: Arc<Operations>,
    pub catch_up: &'a CatchUpServer,
    pub gauges: ConfigGauges,
    pub log: Log,
}

impl Reloader<'_> {
    pub fn reload(&mut self) {
        let origin = match self.apply() {
            Ok(origin) => origin,
            Err(cause) => {
                self.gauges.reload_succeeded.set(0);
                tracing::error!("reload refused, so the old config stays in force: {cause}");
                return systemd::reloaded(Some(&cause));
            }
        };
        let applied: Vec<Key> = origin
            .differences(&self.latest)
            .filter(|&key| config::reloads(key))
            .collect();
        let waiting: Vec<Key> = origin
            .differences(&self.started.origin)
            .filter(|&key| !config::reloads(key))
            .collect();
        if !waiting.is_empty() {
            tracing::warn!("these settings need a restart: {}", waiting.join(", "));
        }
        tracing::info!(target: "audit", who = "SIGHUP", action = "reload", applied = applied.join(", "), "reloaded");
        self.latest = origin;
        systemd::reloaded(None);
    }

    fn apply(&self) -> Result<Origin, Failure> {
        let mut config = Config::load(&self.started.origin.file)?;
        config.check_network()?;
        // Credentials must name the addresses that are listened on now.
        config
            .enrolment
            .listen
            .clone_from(&self.started.enrolment.listen);
        config.admin.listen.clone_from(&self.started.admin.listen);
        let pki = pki::load(&config, config.advertised(&self.interface)?)?;

        // The last step that can fail.
        let rate = config.engine.send.rate_bits_per_second;
        self.engine
            .set_pace(config.engine.pace, rate)
            .wait()
            .map_err(Failure::failed)?;
        self.gauges.show(&config, &pki);
        self.operations.replace_pki(pki);
        self.catch_up.set_limits(config.catch_up);
        self.log.set_level(config.log_level);
        Ok(config.origin)
    }
}
