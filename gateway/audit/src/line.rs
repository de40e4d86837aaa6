//! Writes what one action did: one line, or as many as its names need.

use crate::numbering::{self, Position};

/// Events of this target are written at every log level.
pub const TARGET: &str = "audit";

/// Room for names in a line. `journalctl -o json` leaves out a message of 4,096 bytes or more.
const LIST_BYTES: usize = 2800;
const QUICK_LINES: usize = 16;

/// One action. Users' text is only ever a field's value.
#[derive(Clone, Copy, Default)]
pub struct Line<'a> {
    pub who: &'a str,
    pub action: &'a str,
    pub group: Option<&'a str>,
    /// The group's ID.
    pub id: Option<&'a str>,
    pub name: Option<&'a str>,
    pub detail: Option<&'a str>,
    pub evict: Option<&'a List>,
    pub add: Option<&'a List>,
    /// Any other list.
    pub names: Option<&'a List>,
    pub epoch: Option<u64>,
    /// Credentials that were issued up to this time are revoked.
    pub until_ms: Option<u64>,
    /// `ok`, or an error's code.
    pub result: &'a str,
    pub error: Option<&'a str>,
}

/// Names, as JSON arrays that each fit a line.
pub struct List {
    count: usize,
    pieces: Vec<Piece>,
}

struct Piece {
    json: String,
    /// Its length once a JSON log has quoted it again.
    bytes: usize,
}

impl List {
    /// `None` if there are no names.
    pub fn of<'a>(names: impl IntoIterator<Item = &'a str>) -> Option<Self> {
        let (mut count, mut pieces) = (0, Vec::<Piece>::new());
        for name in names {
            count += 1;
            let is_plain = |byte: u8| byte >= b' ' && byte != b'"' && byte != b'\\';
            // No early exit, so that the loop is vectorised.
            let plain = name.bytes().fold(true, |all, byte| all & is_plain(byte));
            let escaped = (!plain).then(|| serde_json::Value::from(name).to_string());
            let bytes = escaped
                .as_ref()
                .map_or(name.len() + 5, |text| 2 * text.len() + 1);
            let piece = match pieces.last_mut() {
                Some(piece) if piece.bytes + bytes <= LIST_BYTES => {
                    piece.json.pop();
                    piece.json.push(',');
                    piece
                }
                _ => {
                    pieces.push(Piece {
                        json: "[".to_owned(),
                        bytes: 0,
                    });
                    pieces.last_mut().expect("just pushed")
                }
            };
            match &escaped {
                Some(text) => piece.json.push_str(text),
                None => piece.json.extend(["\"", name, "\""]),
            }
            piece.json.push(']');
            piece.bytes += bytes;
        }
        (count > 0).then_some(Self { count, pieces })
    }
}

impl Line<'_> {
    /// A change is written once it is durable, and before its caller hears of it.
    pub fn write(&self) {
        self.write_at(numbering::reserve, None);
    }

    /// Whether writing it takes long enough to hold up other work on the thread.
    pub fn is_long(&self) -> bool {
        let lists = [self.evict, self.add, self.names].into_iter().flatten();
        lists.map(|list| list.pieces.len()).sum::<usize>() > QUICK_LINES
    }

    /// `reserve` is told the number of lines. `previous` is the run before this one.
    pub(crate) fn write_at(&self, reserve: impl FnOnce(u64) -> Position, previous: Option<&str>) {
        let parts = self.parts();
        let position = reserve(parts.len() as u64);
        let Position { origin, at_ms, .. } = position;
        let several = parts.len() > 1;
        for (index, [evict, add, names]) in parts.iter().enumerate() {
            let is_first = index == 0;
            let count = |list: Option<&List>| list.filter(|_| is_first).map(|list| list.count);
            tracing::info!(
                target: TARGET,
                who = self.who,
                action = self.action,
                group = self.group,
                id = self.id,
                name = self.name,
                detail = self.detail,
                evict_count = count(self.evict),
                evict = evict.map(tracing::field::display),
                add_count = count(self.add),
                add = add.map(tracing::field::display),
                names_count = count(self.names),
                names = names.map(tracing::field::display),
                epoch = self.epoch,
                until_ms = self.until_ms,
                result = self.result,
                error = self.error.filter(|_| is_first),
                part = several.then_some(index + 1),
                parts = several.then_some(parts.len()),
                gateway = origin.gateway.as_deref(),
                previous,
                run = origin.run.as_str(),
                seq = position.first_seq + index as u64,
                prev_ms = if is_first { position.prev_ms } else { Some(at_ms) },
                at_ms,
                "audit"
            );
        }
    }

    /// What each line holds of the three lists. Short lists share a line.
    fn parts(&self) -> Vec<[Option<&str>; 3]> {
        let mut parts = vec![[None; 3]];
        let mut used = self.error.map_or(0, str::len);
        for (column, list) in [self.evict, self.add, self.names].into_iter().enumerate() {
            for piece in list.into_iter().flat_map(|list| &list.pieces) {
                if used + piece.bytes > LIST_BYTES {
                    parts.push([None; 3]);
                    used = 0;
                }
                used += piece.bytes;
                let last = parts.len() - 1;
                parts[last][column] = Some(piece.json.as_str());
            }
        }
        parts
    }
}
