//! The small file beside the database: the format, the master key's check and the commit count.
//!
//! redb takes a last commit that fails its checksums for one that a crash cut short, and falls
//! back to the one before. The count tells the two apart: it is written after each commit and
//! before anyone hears of it, so a database that is behind it has lost something.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use aws_lc_rs::digest::{SHA256, digest};

use super::OpenError;
use super::folder::{Folder, HEAD};
use crate::master_key::KeyCheck;
use crate::{FORMAT, MasterKey};

/// In every format the file starts with this and the format's number, and ends with its SHA-256.
const MAGIC: &[u8; 12] = b"rekeyd store";
const MAX_BYTES: u64 = 4096;

/// How far a store has come. The database holds one too.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    /// Random, so that the files of two stores are not taken for a pair.
    pub store: u64,
    pub commits: u64,
}

pub(super) struct Head {
    file: File,
    check: KeyCheck,
    /// Whether the disk is known to have a head of the current format.
    is_current: AtomicBool,
}

impl Head {
    pub(super) fn create(
        folder: &Folder,
        master: &MasterKey,
        progress: Progress,
    ) -> Result<(), OpenError> {
        let head = Self {
            file: folder.create_file(HEAD)?,
            check: master.check(),
            is_current: true.into(),
        };
        let written = head.write(progress).and_then(|()| head.file.sync_all());
        written.map_err(OpenError::io(&folder.path().join(HEAD)))
    }

    pub(super) fn open(folder: &Folder, master: &MasterKey) -> Result<(Self, Progress), OpenError> {
        let file = folder.open_file(HEAD)?;
        let (format, check, progress) = read(&file, folder.path(), master)?;
        let is_current = (format == FORMAT).into();
        Ok((
            Self {
                file,
                check,
                is_current,
            },
            progress,
        ))
    }

    /// Reads the head in a folder that need not be ours.
    pub(super) fn check(folder: &Path, master: &MasterKey) -> Result<(), OpenError> {
        let path = folder.join(HEAD);
        let file = File::open(&path).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => OpenError::Missing(folder.into()),
            _ => OpenError::io(&path)(cause),
        })?;
        read(&file, folder, master).map(drop)
    }

    /// Comes before each commit, so that an earlier release never opens a store with values that it
    /// would overlook.
    pub(super) fn raise_format(&self, progress: Progress) -> io::Result<()> {
        if !self.is_current.load(Ordering::Relaxed) {
            self.write(progress)?;
            self.file.sync_data()?;
            self.is_current.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// One write within one sector. It is not synced, which would double the cost of a commit:
    /// it outlives the process, and after a power cut it can only be behind.
    pub(super) fn write(&self, progress: Progress) -> io::Result<()> {
        let Progress { store, commits } = progress;
        let mut bytes = [
            &MAGIC[..],
            &FORMAT.to_be_bytes(),
            &self.check,
            &store.to_be_bytes(),
            &commits.to_be_bytes(),
        ]
        .concat();
        bytes.extend_from_slice(digest(&SHA256, &bytes).as_ref());
        self.file.write_all_at(&bytes, 0)
    }
}

/// The format, the key's check and the progress of a store that `master` opens.
fn read(
    file: &File,
    folder: &Path,
    master: &MasterKey,
) -> Result<(u32, KeyCheck, Progress), OpenError> {
    let mut bytes = Vec::new();
    let read = file.take(MAX_BYTES).read_to_end(&mut bytes);
    read.map_err(OpenError::io(&folder.join(HEAD)))?;

    let damaged = || OpenError::Damaged {
        folder: folder.into(),
        problem: format!("{HEAD} fails its checksum"),
    };
    let (format, fields) = unwrap(&bytes).ok_or_else(damaged)?;
    if format > FORMAT {
        return Err(OpenError::NewerFormat {
            folder: folder.into(),
            format,
        });
    }
    let (check, progress) = parse(fields).ok_or_else(damaged)?;
    (master.must_have(&check)).map_err(|mismatch| OpenError::WrongKey(folder.into(), mismatch))?;
    Ok((format, check, progress))
}

fn unwrap(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (body, sum) = bytes.split_last_chunk::<32>()?;
    let (format, fields) = body.strip_prefix(MAGIC)?.split_first_chunk()?;
    (digest(&SHA256, body).as_ref() == sum).then_some((u32::from_be_bytes(*format), fields))
}

fn parse(fields: &[u8]) -> Option<(KeyCheck, Progress)> {
    let (check, rest) = fields.split_first_chunk()?;
    let (store, commits) = rest.split_first_chunk()?;
    let commits = u64::from_be_bytes(commits.try_into().ok()?);
    Some((
        *check,
        Progress {
            store: u64::from_be_bytes(*store),
            commits,
        },
    ))
}
