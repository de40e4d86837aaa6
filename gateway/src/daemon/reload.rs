//! Takes up a changed config while the gateway runs: all that can be applied, or nothing.

use std::sync::Arc;

use rekey_engine::Engine;
use rekey_serve::CatchUpServer;
use rekey_transport::Interface;

use super::config_gauges::ConfigGauges;
use super::logging::Log;
use super::systemd;
use crate::config::{self, Config, Key};
use crate::failure::Failure;
use crate::operations::Operations;
use crate::pki;

pub struct Reloader<'a> {
    /// Settings that need a restart still have these values.
    pub started: &'a Config,
    /// After a reload, the others have these.
    pub reloaded: Option<Config>,
    /// As it was when it last had an address for credentials.
    pub interface: Interface,
    pub engine: Engine,
    pub operations: Arc<Operations>,
    pub catch_up: &'a CatchUpServer,
    pub gauges: ConfigGauges,
    pub log: Log,
}

impl Reloader<'_> {
    pub fn reload(&mut self) {
        let config = match self.apply() {
            Ok(config) => config,
            Err(cause) => {
                self.gauges.reload_succeeded.set(0);
                tracing::error!("reload refused, so the old config stays in force: {cause}");
                return systemd::reloaded(Some(&cause));
            }
        };
        let origin = &config.origin;
        let applied: Vec<Key> = origin
            .differences(&self.latest().origin)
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
        self.reloaded = Some(config);
        systemd::reloaded(None);
    }

    /// Where the gateway listens on all addresses, credentials name the one that the interface has now.
    pub fn follow_interface(&mut self) {
        let config = self.latest();
        if !(config.listeners()).any(|(_, address)| address.ip().is_unspecified()) {
            return;
        }
        let Ok(interface) = Interface::named(&self.interface.name) else {
            return;
        };
        let before = config.advertised(&self.interface).ok();
        let now = config.advertised(&interface).ok();
        let Some(addresses) = now.filter(|now| Some(now) != before.as_ref()) else {
            return;
        };
        let members = addresses.members.join(" ");
        match pki::load(config, addresses) {
            Ok(pki) => {
                self.gauges.show(config, &pki);
                self.operations.replace_pki(pki);
                tracing::warn!(
                    "the interface's address has changed; new credentials name {members}"
                );
            }
            Err(cause) => {
                tracing::error!("credentials cannot name {members} before a reload: {cause}")
            }
        }
        self.interface = interface;
    }

    fn latest(&self) -> &Config {
        self.reloaded.as_ref().unwrap_or(self.started)
    }

    fn apply(&self) -> Result<Config, Failure> {
        let mut config = Config::load(&self.started.origin.file)?;
        // The interface may be down just now, which is no fault of settings that have not changed.
        let is_changed = (config.origin.differences(&self.started.origin))
            .any(|key| key.starts_with("multicast.") && !config::reloads(key));
        if is_changed || !config.engine.send.check().is_err_and(|why| why.may_pass()) {
            config.check_network()?;
        }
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
        Ok(config)
    }
}
