//! The exported key, in the form that a file or a command gets it.

use std::time::{Instant, SystemTime};

use rekey_member::Key;
use zeroize::Zeroizing;

use crate::cli::{KeyFormat, Watch};

pub fn render(key: &Key, arguments: &Watch) -> Zeroizing<Vec<u8>> {
    let mut raw = Zeroizing::new(vec![0; arguments.key_bytes.into()]);
    key.export(&arguments.label, &mut raw)
        .expect("--key-bytes is within the limit");
    let (before, after) = match arguments.key_format {
        KeyFormat::Raw => return raw,
        KeyFormat::Hex => (String::new(), "\n".to_owned()),
        KeyFormat::Json => {
            let (epoch, fingerprint) = (key.epoch(), key.fingerprint());
            (
                format!("{{\"epoch\":{epoch},\"fingerprint\":\"{fingerprint}\",\"key\":\""),
                format!("\",\"expires_unix_ms\":{}}}\n", expiry_unix_ms(key)),
            )
        }
    };
    let mut digits = Zeroizing::new(vec![0; raw.len() * 2]);
    hex::encode_to_slice(&*raw, &mut digits).expect("two digits a byte");
    Zeroizing::new([before.as_bytes(), &digits, after.as_bytes()].concat())
}

/// When the key expires, by the wall clock as it is set now.
fn expiry_unix_ms(key: &Key) -> u128 {
    let left = key.expires_at().saturating_duration_since(Instant::now());
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    (now + left).as_millis()
}
