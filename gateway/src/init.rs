//! `rekeyd init`: fills a folder with a config, keys and an empty store.

use std::fs::{self, DirBuilder};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use rekey_crypto::Secret;
use rekey_engine::is_source_specific;
use rekey_store::{Embedded, MasterKey};
use rekey_transport::Interface;
use zeroize::Zeroizing;

use crate::config::{Config, ENROLMENT_PORT, TEMPLATE, address};
use crate::failure::Failure;
use crate::files::NewFile;
use crate::pki::Authority;

/// Settings that differ from the template's.
#[derive(Debug, Default)]
pub struct Choices {
    pub listen: Vec<SocketAddr>,
    pub advertise: Vec<String>,
    pub interface: Option<String>,
    pub multicast_address: Option<IpAddr>,
    pub multicast_port: Option<u16>,
    pub admin_listen: Option<SocketAddr>,
    /// An empty list turns metrics off.
    pub metrics_listen: Option<Vec<SocketAddr>>,
}

/// Returns the config's path. On failure it removes what it has made.
pub fn init(folder: &Path, mut choices: Choices) -> Result<PathBuf, Failure> {
    let file = folder.join("rekeyd.toml");
    choices.listen_on_interface()?;
    let text = choices.fill_in(TEMPLATE);
    let config = Config::parse(&file, &text)?;
    config.check_scope()?;
    config.advertised(&config.check_network()?)?;

    // Named here because the config may point at a systemd credential instead.
    let (ca_key, master_key) = (folder.join("ca.key"), folder.join("master.key"));
    let paths = [
        &file,
        &config.pki.ca,
        &ca_key,
        &config.signing_key,
        &master_key,
        &config.state,
    ];
    if let Some(path) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(Failure::input(format!(
            "{} exists already, and init never overwrites",
            path.display()
        )));
    }
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)
        .map_err(|cause| cannot_make(folder, cause))?;

    let authority = Authority::generate().map_err(Failure::failed)?;
    let signing_key = Zeroizing::new(hex::encode(Secret::random().expose()));
    let master = MasterKey::random();
    let mut made = Unfinished::default();
    made.write(&config.pki.ca, &authority.certificate)?;
    made.write(&ca_key, &authority.key)?;
    made.write(&config.signing_key, &signing_key)?;
    master.write_new(&master_key).map_err(Failure::failed)?;
    made.0.push(master_key);
    made.0.push(config.state.clone());
    Embedded::create(&config.state, &master).map_err(Failure::failed)?;
    // Last, so that a folder with a config is complete.
    made.write(&file, &text)?;
    made.0.clear();
    Ok(file)
}

impl Choices {
    /// Whoever names an interface and no address means members to enrol there too.
    fn listen_on_interface(&mut self) -> Result<(), Failure> {
        let Some(name) = &self.interface else {
            return Ok(());
        };
        let interface = Interface::named(name).map_err(Failure::input)?;
        if self.listen.is_empty() {
            let ipv6 = self
                .multicast_address
                .is_some_and(|address| address.is_ipv6());
            let own = address::of_interface(&interface, ipv6);
            self.listen
                .extend(own.map(|ip| SocketAddr::new(ip, ENROLMENT_PORT)));
        }
        Ok(())
    }

    /// Members cannot send to each other at source-specific addresses.
    fn data_address(&self) -> Option<&'static str> {
        let address = self
            .multicast_address
            .filter(|&address| is_source_specific(address))?;
        Some(if address.is_ipv4() {
            "239.193.0.0"
        } else {
            "ff15::1:0"
        })
    }

    fn fill_in(&self, template: &str) -> String {
        let values = [
            (
                "[enrolment]",
                "listen",
                (!self.listen.is_empty()).then(|| list(&self.listen)),
            ),
            (
                "[enrolment]",
                "advertise",
                (!self.advertise.is_empty()).then(|| list(&self.advertise)),
            ),
            (
                "[multicast]",
                "interface",
                self.interface.as_ref().map(string),
            ),
            (
                "[multicast]",
                "address",
                self.multicast_address.as_ref().map(string),
            ),
            (
                "[multicast]",
                "data_address",
                self.data_address().as_ref().map(string),
            ),
            (
                "[multicast]",
                "port",
                self.multicast_port.map(|port| port.to_string()),
            ),
            ("[admin]", "listen", self.admin_listen.as_ref().map(string)),
            (
                "[metrics]",
                "listen",
                self.metrics_listen.as_deref().map(list),
            ),
        ];
        let (mut text, mut section) = (String::new(), "");
        for line in template.lines() {
            if line.starts_with('[') {
                section = line;
            }
            let shown = line
                .strip_prefix("# ")
                .and_then(|rest| rest.split_once(" = "))
                .map(|(key, _)| key);
            match values
                .iter()
                .find(|value| value.0 == section && Some(value.1) == shown)
            {
                Some((_, key, Some(value))) => text.push_str(&format!("{key} = {value}")),
                _ => text.push_str(line),
            }
            text.push('\n');
        }
        text
    }
}

fn string(value: &impl ToString) -> String {
    toml::Value::from(value.to_string()).to_string()
}

fn list(values: &[impl ToString]) -> String {
    format!(
        "[{}]",
        values.iter().map(string).collect::<Vec<_>>().join(", ")
    )
}

fn cannot_make(path: &Path, cause: std::io::Error) -> Failure {
    Failure::failed(format!("cannot make {}: {cause}", path.display()))
}

/// What has been made so far, removed when dropped.
#[derive(Default)]
struct Unfinished(Vec<PathBuf>);

impl Unfinished {
    fn write(&mut self, path: &Path, text: &str) -> Result<(), Failure> {
        NewFile::create(path)
            .and_then(|file| file.finish(text.as_bytes()))
            .map_err(|cause| cannot_make(path, cause))?;
        self.0.push(path.to_owned());
        Ok(())
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        for path in &self.0 {
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
        }
    }
}
