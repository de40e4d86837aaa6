//! One opening of the redb file, from its verification to its first failure.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use super::OpenError;
use super::folder::{DATA, Folder};
use super::guarded_file::GuardedFile;
use super::head::Progress;
use super::{View, editor};
use crate::Write;
use crate::cipher::Cipher;

const PROGRESS: TableDefinition<(), (u64, u64)> = TableDefinition::new("progress");

/// Values are written once and read at most once, so only the index is worth keeping.
const CACHE_BYTES: usize = 8 << 20;

pub(super) struct Database {
    redb: redb::Database,
    file: GuardedFile,
    /// Each view has a clone.
    views: Arc<()>,
    /// The last commit failed only for lack of room.
    lacks_room: bool,
    /// The number of the last commit that redb has made, which may still be held.
    commits: u64,
}

impl Database {
    pub(super) fn create(
        folder: &Folder,
        cipher: &Cipher,
        progress: Progress,
    ) -> Result<(), OpenError> {
        let file = GuardedFile::new(folder.create_file(DATA)?);
        let made = Self::start(file).and_then(|mut database| {
            database.commit(cipher, Vec::new(), progress)?;
            Ok(database.redb.close()?)
        });
        made.map_err(|error| refused(folder, error))
    }

    /// Verifies every page, and that nothing up to `acknowledged` is lost. Writes nothing.
    pub(super) fn open(
        folder: &Folder,
        acknowledged: Progress,
    ) -> Result<(Self, Progress), OpenError> {
        let file = folder.open_file(DATA)?;
        let path = folder.path().join(DATA);
        // redb would take an empty file for a new database.
        if file.metadata().map_err(OpenError::io(&path))?.len() == 0 {
            return Err(folder.damaged(format!("{DATA} is empty")));
        }
        // A killed gateway may have written a commit and not synced it. Its keys are about to be
        // handed out, so it has to be durable.
        file.sync_data().map_err(OpenError::io(&path))?;

        let opened = without_panic(|| {
            let database = Self::start(GuardedFile::new(file))?;
            let stored = database
                .redb
                .begin_read()?
                .open_table(PROGRESS)?
                .get(())?
                .map(|row| row.value());
            let (store, commits) =
                stored.ok_or(redb::Error::Corrupted("no commit count".into()))?;
            Ok((database, Progress { store, commits }))
        });
        let (database, found) = opened.map_err(|error| refused(folder, error))?;
        if found.store != acknowledged.store {
            return Err(folder.damaged("its two files belong to different stores"));
        }
        if found.commits < acknowledged.commits {
            let (found, acknowledged) = (found.commits, acknowledged.commits);
            return Err(folder.damaged(format!(
                "{DATA} is whole only up to commit {found} of {acknowledged}"
            )));
        }
        Ok((database, found))
    }

    fn start(file: GuardedFile) -> Result<Self, redb::Error> {
        let mut builder = redb::Builder::new();
        builder
            .set_cache_size(CACHE_BYTES)
            .set_check_integrity_on_open(true);
        Ok(Self {
            redb: builder.create_with_backend(file.clone())?,
            file,
            views: Arc::default(),
            lacks_room: false,
            commits: 0,
        })
    }

    /// One transaction and one sync. Returns `progress`, raised past any commit that was refused.
    /// After an error, the database must be opened again, unless [`Self::must_stay_open`].
    pub(super) fn commit(
        &mut self,
        cipher: &Cipher,
        writes: Vec<Write>,
        mut progress: Progress,
    ) -> Result<Progress, redb::Error> {
        progress.commits = progress
            .commits
            .max(self.commits + u64::from(self.lacks_room));
        self.release()?;
        without_panic(|| {
            let transaction = self.redb.begin_write()?;
            editor::apply(&transaction, cipher, writes)?;
            transaction
                .open_table(PROGRESS)?
                .insert((), (progress.store, progress.commits))?;
            Ok(transaction.commit()?)
        })?;
        self.commits = progress.commits;
        self.release()?;
        Ok(progress)
    }

    /// Whether the disk is full while a view is being read. A new opening would end the view, or
    /// reuse its pages. This one keeps the refused commit in memory, and writes it before the next.
    pub(super) fn must_stay_open(&self) -> bool {
        self.lacks_room && Arc::strong_count(&self.views) > 1
    }

    pub(super) fn view(&self, cipher: &Cipher) -> Result<View, redb::Error> {
        View::new(&self.redb.begin_read()?, cipher, self.views.clone())
    }

    fn release(&mut self) -> Result<(), redb::Error> {
        let released = self.file.release();
        self.lacks_room = released.as_ref().is_err_and(|failed| failed.lacks_room);
        released.map_err(|failed| failed.cause.into())
    }
}

/// redb trusts the pages that it reads, and can panic on one that was changed under it.
fn without_panic<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(redb::Error::Corrupted("a page is malformed".into())))
}

fn refused(folder: &Folder, error: redb::Error) -> OpenError {
    match error {
        redb::Error::Io(cause) if cause.raw_os_error().is_some() => {
            OpenError::io(&folder.path().join(DATA))(cause)
        }
        redb::Error::Io(cause) if cause.kind() == ErrorKind::UnexpectedEof => {
            folder.damaged(format!("{DATA} is cut short"))
        }
        redb::Error::Io(cause) => folder.damaged(format!("{DATA}: {cause}")),
        redb::Error::Corrupted(problem) => {
            folder.damaged(format!("{DATA} fails its check ({problem})"))
        }
        other => folder.damaged(format!("{DATA}: {other}")),
    }
}
