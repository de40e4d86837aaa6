//! The audit line of an admin call: who did what, and how it ended.

use rekey_audit::{Line, List};

/// Filled in as a call learns its arguments. [`Line`] says what each field is.
#[derive(Default)]
pub struct Audit {
    pub group: Option<String>,
    pub id: Option<String>,
    pub name: Option<String>,
    pub detail: Option<String>,
    pub evict: Option<List>,
    pub add: Option<List>,
    pub names: Option<List>,
    pub epoch: Option<u64>,
    pub until_ms: Option<u64>,
}

impl Audit {
    pub fn write(&self, who: &str, action: &str, result: &str, error: Option<&str>) {
        let line = Line {
            who,
            action,
            group: self.group.as_deref(),
            id: self.id.as_deref(),
            name: self.name.as_deref(),
            detail: self.detail.as_deref(),
            evict: self.evict.as_ref(),
            add: self.add.as_ref(),
            names: self.names.as_ref(),
            epoch: self.epoch,
            until_ms: self.until_ms,
            result,
            error,
        };
        if line.is_long() {
            tokio::task::block_in_place(|| line.write());
        } else {
            line.write();
        }
    }
}
