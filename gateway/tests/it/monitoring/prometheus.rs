//! A real Prometheus, set up as `docs/operations.md` says: with the shipped jobs and rules, and
//! none of the shipped global settings. It has other targets and a quicker pace.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Command;

use rekey_testbed::{Process, free_port};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{http_get, read_shipped, shipped};

pub struct Prometheus {
    address: SocketAddr,
    _process: Process,
    _folder: TempDir,
}

impl Prometheus {
    pub fn start(gateway: SocketAddr, agent: Option<SocketAddr>) -> Self {
        let folder = TempDir::new().unwrap();
        let shipped_config = read_shipped("grafana/prometheus/prometheus.yml");
        let (_, jobs) = shipped_config.split_once("\nscrape_configs:").unwrap();
        let mut config = format!(
            "global: {{evaluation_interval: 1s}}\nrule_files: [alerts.yml]\nscrape_configs:{jobs}"
        );
        for (from, to) in [
            (r#"["127.0.0.1:7704"]"#, json!([gateway]).to_string()),
            ("[]", json!(agent.as_slice()).to_string()),
            ("scrape_interval: 5s", "scrape_interval: 1s".to_owned()),
        ] {
            assert!(config.contains(from), "the config has no {from}");
            config = config.replace(from, &to);
        }
        fs::write(folder.path().join("prometheus.yml"), config).unwrap();
        fs::copy(
            shipped("grafana/prometheus/alerts.yml"),
            folder.path().join("alerts.yml"),
        )
        .unwrap();

        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, free_port()));
        let mut process = Process::spawn(Command::new("prometheus").current_dir(&folder).args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            &format!("--web.listen-address={address}"),
        ]));
        process.stderr.line_containing("Server is ready");
        Self {
            address,
            _process: process,
            _folder: folder,
        }
    }

    /// The labels and the value of each series. Panics if Prometheus rejects the query.
    pub fn query(&self, query: &str) -> Vec<(Value, f64)> {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let answer = http_get(self.address, &format!("/api/v1/query?query={encoded}")).unwrap();
        let answer: Value = serde_json::from_str(&answer).unwrap();
        assert_eq!(answer["status"], "success", "{query}: {answer}");
        let series = answer["data"]["result"].as_array().unwrap().iter();
        series
            .map(|one| {
                (
                    one["metric"].clone(),
                    one["value"][1].as_str().unwrap().parse().unwrap(),
                )
            })
            .collect()
    }

    /// The value of a query that gives one series.
    #[track_caller]
    pub fn value(&self, query: &str) -> f64 {
        match &self.query(query)[..] {
            [(_, value)] => *value,
            series => panic!("{query} gave {series:?}"),
        }
    }
}
