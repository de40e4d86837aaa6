//! The bytes of a backup: a header, one entry for each value, an end, and a checksum.
//!
//! Each entry is bound to the header and to its own number, so entries cannot be dropped, moved
//! or taken from another backup. The checksum lets one who has no key see that the file is whole.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::ops::{Range, RangeInclusive};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use aws_lc_rs::digest::{Context, SHA256};
use rekey_wire::GroupId;
use zeroize::Zeroizing;

use super::BackupError;
use crate::cipher::{self, Cipher};
use crate::master_key::KeyCheck;
use crate::{FORMAT, Key, MasterKey, Place, Source, StoreError, Visit};

/// In every format the file starts with this and the format's number, and ends with its SHA-256.
pub(super) const MAGIC: &[u8; 13] = b"rekeyd backup";
const SUM_BYTES: usize = 32;
/// The magic, the format, the key's check, the time and a random ID.
type Header = [u8; MAGIC.len() + 4 + size_of::<KeyCheck>() + 8 + 16];
/// The last entry is empty, and has a place that no value has.
const END: Place = [0xff; size_of::<Place>()];

/// Writes all that `source` holds. `now` is the time since 1970.
pub fn write(
    source: &dyn Source,
    master: &MasterKey,
    now: Duration,
    out: &mut dyn io::Write,
) -> Result<(), BackupError> {
    let (made_ms, id) = (now.as_millis() as u64, rand::random::<[u8; 16]>());
    let header = [
        &MAGIC[..],
        &FORMAT.to_be_bytes(),
        &master.check(),
        &made_ms.to_be_bytes(),
        &id,
    ]
    .concat();
    let mut sum = Context::new(&SHA256);
    let mut send = |bytes: &[u8]| {
        sum.update(bytes);
        out.write_all(bytes)
    };
    send(&header).map_err(BackupError::Send)?;

    let (cipher, mut buffer, mut number) = (Cipher::new(master), Zeroizing::new(Vec::new()), 0);
    let mut send_entry = |place: Place, value: &[u8]| {
        buffer.clear();
        cipher::append(&mut buffer, value);
        let seal = cipher.seal(&context(&header, number, &place), &mut buffer);
        number += 1;
        let length = (seal.len() + buffer.len()) as u64;
        send(&[&place[..], &length.to_be_bytes(), &seal].concat())?;
        send(&buffer)
    };
    for scope in source.scopes()? {
        let mut sent = Ok(());
        let scanned = source.scan(scope, Key::MIN..=Key::MAX, &mut |key, value| {
            sent = send_entry(key.to_place(scope), value);
            sent.as_ref()
                .copied()
                .map_err(|cause| StoreError::Unavailable(cause.to_string()))
        });
        sent.map_err(BackupError::Send)?;
        scanned?;
    }
    send_entry(END, &[]).map_err(BackupError::Send)?;
    out.write_all(sum.finish().as_ref())
        .and_then(|()| out.flush())
        .map_err(BackupError::Send)
}

/// Whether the file ends with the checksum of all before it.
pub(super) fn is_whole(file: &File) -> io::Result<bool> {
    let Some(body_bytes) = file.metadata()?.len().checked_sub(SUM_BYTES as u64) else {
        return Ok(false);
    };
    let (mut sum, mut buffer) = (Context::new(&SHA256), vec![0; 1 << 18]);
    for offset in (0..body_bytes).step_by(buffer.len()) {
        let length = (body_bytes - offset).min(buffer.len() as u64) as usize;
        file.read_exact_at(&mut buffer[..length], offset)?;
        sum.update(&buffer[..length]);
    }
    file.read_exact_at(&mut buffer[..SUM_BYTES], body_bytes)?;
    Ok(sum.finish().as_ref() == &buffer[..SUM_BYTES])
}

/// The first `bytes` bytes of a file, or all of a shorter one.
pub(super) fn start_of(file: &File, bytes: usize) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    file.take(bytes as u64).read_to_end(&mut start)?;
    Ok(start)
}

/// A backup that has been verified from end to end. Its values stay in the file.
pub struct Archive {
    /// Since 1970.
    pub made: Duration,
    file: File,
    header: Header,
    cipher: Cipher,
    entries: BTreeMap<(GroupId, Key), Entry>,
}

struct Entry {
    number: u64,
    place: Place,
    bytes: Range<u64>,
}

impl Archive {
    pub fn open(path: &Path, master: &MasterKey) -> Result<Self, BackupError> {
        // It is read more than once, and opening a pipe could wait for ever.
        if !path
            .metadata()
            .map_err(BackupError::reading(path))?
            .is_file()
        {
            return Err(BackupError::reading(path)(io::Error::other(
                "it is not a regular file",
            )));
        }
        let file = File::open(path).map_err(BackupError::reading(path))?;
        let start = start_of(&file, size_of::<Header>()).map_err(BackupError::reading(path))?;
        let fields = start
            .strip_prefix(MAGIC)
            .ok_or_else(|| BackupError::NotABackup(path.into()))?;
        let damaged = || BackupError::Damaged(path.into());
        if !is_whole(&file).map_err(BackupError::reading(path))? {
            return Err(damaged());
        }
        let (format, fields) = fields.split_first_chunk().ok_or_else(damaged)?;
        let format = u32::from_be_bytes(*format);
        if format > FORMAT {
            return Err(BackupError::NewerFormat {
                path: path.into(),
                format,
            });
        }
        let (check, fields) = fields.split_first_chunk().ok_or_else(damaged)?;
        (master.must_have(check))
            .map_err(|mismatch| BackupError::WrongKey(path.into(), mismatch))?;
        let made = Duration::from_millis(u64::from_be_bytes(
            *fields.first_chunk().ok_or_else(damaged)?,
        ));
        let header = start.try_into().map_err(|_| damaged())?;
        let mut archive = Self {
            made,
            file,
            header,
            cipher: Cipher::new(master),
            entries: BTreeMap::new(),
        };
        archive.index().ok_or_else(damaged)?;
        Ok(archive)
    }

    fn index(&mut self) -> Option<()> {
        let body_end = self
            .file
            .metadata()
            .ok()?
            .len()
            .checked_sub(SUM_BYTES as u64)?;
        let mut offset = size_of::<Header>() as u64;
        for number in 0.. {
            let mut prefix = [0; size_of::<Place>() + 8];
            self.file.read_exact_at(&mut prefix, offset).ok()?;
            let start = offset + prefix.len() as u64;
            offset = start
                .checked_add(u64::from_be_bytes(*prefix.last_chunk()?))
                .filter(|&end| end <= body_end)?;
            let entry = Entry {
                number,
                place: *prefix.first_chunk()?,
                bytes: start..offset,
            };
            self.read(&entry, |_| Ok(())).ok()?;
            if entry.place == END {
                break;
            }
            self.entries.insert(Key::from_place(&entry.place), entry);
        }
        (offset == body_end).then_some(())
    }

    fn read(
        &self,
        entry: &Entry,
        visit: impl FnOnce(&[u8]) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let mut stored = Zeroizing::new(vec![0; (entry.bytes.end - entry.bytes.start) as usize]);
        let read = self.file.read_exact_at(&mut stored, entry.bytes.start);
        read.map_err(|cause| StoreError::Unavailable(format!("cannot read the backup: {cause}")))?;
        let value = self.cipher.open(
            &context(&self.header, entry.number, &entry.place),
            &mut stored,
        );
        visit(
            value.ok_or_else(|| {
                StoreError::Damaged("the backup changed while it was read".into())
            })?,
        )
    }
}

impl Source for Archive {
    fn scopes(&self) -> Result<Vec<GroupId>, StoreError> {
        let mut scopes: Vec<_> = self.entries.keys().map(|&(scope, _)| scope).collect();
        scopes.dedup();
        Ok(scopes)
    }

    fn scan(
        &self,
        scope: GroupId,
        keys: RangeInclusive<Key>,
        visit: Visit<'_>,
    ) -> Result<(), StoreError> {
        let entries = self.entries.range((scope, *keys.start())..);
        entries
            .take_while(|&(&at, _)| at <= (scope, *keys.end()))
            .try_for_each(|(&(_, key), entry)| self.read(entry, |value| visit(key, value)))
    }
}

fn context(header: &[u8], number: u64, place: &Place) -> Vec<u8> {
    [header, &number.to_be_bytes(), place].concat()
}
