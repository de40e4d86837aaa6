//! Metrics that follow from the config in force, for alerts to compare others with.

use prometheus::{Gauge, IntGauge, IntGaugeVec, Opts, Registry};

use crate::config::Config;
use crate::pki::{Pki, unix_ms};

pub struct ConfigGauges {
    pub reload_succeeded: IntGauge,
    key_lifetime: Gauge,
    expiry: IntGaugeVec,
}

impl ConfigGauges {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let expiry = Opts::new(
            "rekeyd_certificate_expiry_timestamp_seconds",
            "When the gateway's certificate, and the last of its authorities, runs out",
        );
        let gauges = Self {
            reload_succeeded: IntGauge::new(
                "rekeyd_config_last_reload_successful",
                "0 if the latest reload was refused, and otherwise 1",
            )?,
            key_lifetime: Gauge::new(
                "rekeyd_key_lifetime_seconds",
                "The age at which members drop a key",
            )?,
            expiry: IntGaugeVec::new(expiry, &["certificate"])?,
        };
        registry.register(Box::new(gauges.reload_succeeded.clone()))?;
        registry.register(Box::new(gauges.key_lifetime.clone()))?;
        registry.register(Box::new(gauges.expiry.clone()))?;
        Ok(gauges)
    }

    pub fn show(&self, config: &Config, pki: &Pki) {
        self.reload_succeeded.set(1);
        self.key_lifetime
            .set(config.engine.pace.timing.lifetime.as_secs_f64());
        for (certificate, expires) in [("ca", pki.ca_expires), ("gateway", pki.expires)] {
            self.expiry
                .with_label_values(&[certificate])
                .set((unix_ms(expires) / 1000) as i64);
        }
    }
}
