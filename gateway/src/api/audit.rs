//! The audit line of an admin call: who did what, and how it ended.

use rekey_engine::Names;

/// Log lines of this target are written at every log level.
const TARGET: &str = "audit";
/// A bulk call's line gives its counts, and this many names of each list.
const NAMES_SHOWN: usize = 20;

/// Filled in as a call learns its arguments. Users' text is only ever a field's value.
#[derive(Default)]
pub struct Audit {
    pub group: Option<String>,
    pub name: Option<String>,
    pub detail: Option<String>,
    pub evict: Option<Listed>,
    pub add: Option<Listed>,
    pub epoch: Option<u64>,
}

pub struct Listed {
    count: usize,
    /// A JSON list.
    first: String,
}

impl Listed {
    pub fn of(names: &Names) -> Option<Self> {
        let first = serde_json::Value::from_iter(names.iter().take(NAMES_SHOWN)).to_string();
        (!names.is_empty()).then_some(Self {
            count: names.len(),
            first,
        })
    }
}

impl Audit {
    pub fn write(&self, who: &str, action: &str, result: &str, error: Option<&str>) {
        let (evict, add) = (self.evict.as_ref(), self.add.as_ref());
        tracing::info!(
            target: TARGET,
            who,
            action,
            group = self.group.as_deref(),
            name = self.name.as_deref(),
            detail = self.detail.as_deref(),
            evict_count = evict.map(|list| list.count),
            evict = evict.map(|list| tracing::field::display(&list.first)),
            add_count = add.map(|list| list.count),
            add = add.map(|list| tracing::field::display(&list.first)),
            epoch = self.epoch,
            result,
            error,
            "audit"
        );
    }
}
