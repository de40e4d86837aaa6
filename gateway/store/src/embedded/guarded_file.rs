//! The database's file, kept from redb's writes until there is something to commit.
//!
//! redb rewrites its header as it opens, repairs and closes a file. Holding those writes in memory
//! is what leaves the files untouched by a start that is refused, whoever refuses it.
//!
//! Writes are also held from the first that finds the disk full. redb would answer that error by
//! failing all its readers, and one of them may be a backup.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::{Arc, PoisonError, RwLock};

use redb::{BackendError, StorageBackend};

#[derive(Clone, Debug)]
pub(super) struct GuardedFile(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    file: File,
    /// `None` once writes go through.
    held: RwLock<Option<Vec<Step<Vec<u8>>>>>,
}

#[derive(Debug)]
enum Step<Bytes> {
    Write(u64, Bytes),
    Resize(u64),
    Sync,
}

/// Why some steps are still held.
pub(super) struct Unreleased {
    pub cause: io::Error,
    /// Whether they can be tried again.
    pub lacks_room: bool,
}

impl GuardedFile {
    pub(super) fn new(file: File) -> Self {
        Self(Arc::new(Inner {
            file,
            held: RwLock::new(Some(Vec::new())),
        }))
    }

    /// Carries out the held steps in their order, and lets later ones through.
    pub(super) fn release(&self) -> Result<(), Unreleased> {
        let mut held = self.0.held.write().unwrap_or_else(PoisonError::into_inner);
        if let Some(steps) = &mut *held {
            for done in 0..steps.len() {
                if let Err(cause) = steps[done].apply(&self.0.file) {
                    let lacks_room = steps[done].lacks_room(&cause);
                    steps.drain(..done);
                    return Err(Unreleased { cause, lacks_room });
                }
            }
        }
        *held = None;
        Ok(())
    }

    fn take(&self, step: Step<&[u8]>) -> Result<(), BackendError> {
        let lock = || self.0.held.write().unwrap_or_else(PoisonError::into_inner);
        let goes_through = lock().is_none();
        if goes_through {
            match step.apply(&self.0.file) {
                Err(cause) if step.lacks_room(&cause) => {}
                outcome => return Ok(outcome?),
            }
        }
        lock().get_or_insert_default().push(match step {
            Step::Write(offset, bytes) => Step::Write(offset, bytes.to_vec()),
            Step::Resize(len) => Step::Resize(len),
            Step::Sync => Step::Sync,
        });
        Ok(())
    }

    /// The length that the file would have after `steps`.
    fn len_after(&self, steps: &[Step<Vec<u8>>]) -> io::Result<u64> {
        Ok(steps
            .iter()
            .fold(self.0.file.metadata()?.len(), |len, step| match step {
                Step::Write(offset, bytes) => len.max(offset + bytes.len() as u64),
                Step::Resize(len) => *len,
                Step::Sync => len,
            }))
    }
}

impl<Bytes: AsRef<[u8]>> Step<Bytes> {
    fn apply(&self, file: &File) -> io::Result<()> {
        match self {
            Self::Write(offset, bytes) => file.write_all_at(bytes.as_ref(), *offset),
            Self::Resize(len) => file.set_len(*len),
            Self::Sync => file.sync_data(),
        }
    }

    /// A sync does not count: once one has failed, earlier writes may be gone.
    fn lacks_room(&self, cause: &io::Error) -> bool {
        let full = matches!(
            cause.kind(),
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge
        );
        full && !matches!(self, Self::Sync)
    }
}

impl StorageBackend for GuardedFile {
    fn len(&self) -> Result<u64, BackendError> {
        let held = self.0.held.read().unwrap_or_else(PoisonError::into_inner);
        Ok(self.len_after(held.as_deref().unwrap_or_default())?)
    }

    fn read(&self, start: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let held = self.0.held.read().unwrap_or_else(PoisonError::into_inner);
        let Some(steps) = &*held else {
            drop(held);
            return Ok(self.0.file.read_exact_at(out, start)?);
        };
        let end = start.saturating_add(out.len() as u64);
        if end > self.len_after(steps)? {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        let within = |offset: u64| (offset.clamp(start, end) - start) as usize;
        let (stored, grown) = out.split_at_mut(within(self.len_after(&[])?));
        self.0.file.read_exact_at(stored, start)?;
        grown.fill(0);
        for step in steps {
            match step {
                Step::Write(offset, bytes) => {
                    let overlap = &mut out[within(*offset)..within(offset + bytes.len() as u64)];
                    if !overlap.is_empty() {
                        let skipped = start.saturating_sub(*offset) as usize;
                        overlap.copy_from_slice(&bytes[skipped..][..overlap.len()]);
                    }
                }
                Step::Resize(len) => out[within(*len)..].fill(0),
                Step::Sync => {}
            }
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.take(Step::Resize(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.take(Step::Sync)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.take(Step::Write(offset, data))
    }
}
