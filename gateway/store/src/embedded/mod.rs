//! The store of a single gateway: a redb database in a folder of its own.

pub(crate) mod aside;
mod database;
mod editor;
mod error;
pub(super) mod folder;
mod guarded_file;
mod head;
pub(crate) mod rotation;
mod rows;
mod updates;
mod view;

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use rustix::fs::{Advice, fadvise};

use self::database::Database;
pub use self::error::OpenError;
use self::folder::{DATA, Folder, HEAD};
use self::head::{Head, Progress};
pub use self::rotation::{ReencryptError, Reencrypted};
pub use self::view::View;
use super::cipher::Cipher;
use super::{MasterKey, Store, StoreError, Write};

/// Opening reads the whole file. While the disk keeps failing, it rests this many times as long.
const REST_PER_OPENING: u32 = 2;

/// The writing end of an embedded store. The folder stays locked until it and every [`Reader`]
/// are dropped.
pub struct Embedded(Arc<Shared>);

/// Reads an embedded store, from any thread, while it is written.
#[derive(Clone)]
pub struct Reader(Arc<Shared>);

struct Shared {
    // Before `folder`, so that the database closes while the lock is held.
    state: Mutex<State>,
    head: Head,
    master: MasterKey,
    cipher: Cipher,
    folder: Folder,
}

struct State {
    /// Or why it is closed.
    database: Result<Database, StoreError>,
    progress: Progress,
    reopen_at: Instant,
}

impl Embedded {
    /// Makes an empty store, and the folder if need be. It never replaces a store.
    pub fn create(folder: &Path, master: &MasterKey) -> Result<Self, OpenError> {
        let folder = Folder::create(folder)?;
        if folder.holds(DATA)? || folder.holds(HEAD)? {
            return Err(OpenError::Exists(folder.path().into()));
        }
        let progress = Progress {
            store: rand::random(),
            commits: 0,
        };
        let made = Database::create(&folder, &Cipher::new(master), progress)
            .and_then(|()| Head::create(&folder, master, progress))
            .and_then(|()| folder.sync());
        if made.is_err() {
            for name in [DATA, HEAD] {
                let _ = std::fs::remove_file(folder.path().join(name));
            }
        }
        made.and_then(|()| Self::open_locked(folder, master))
    }

    /// Opens a store after verifying all of it. Its database is not written before the first commit.
    pub fn open(folder: &Path, master: &MasterKey) -> Result<Self, OpenError> {
        let folder = Folder::lock(folder)?;
        rotation::settle(&folder, master)?;
        if !folder.holds(DATA)? && !folder.holds(HEAD)? {
            return Err(OpenError::Missing(folder.path().into()));
        }
        Self::open_locked(folder, master)
    }

    /// Whether [`Self::open`] would accept this key. It takes no lock and writes nothing, so a gateway
    /// may be running.
    pub fn check_key(folder: &Path, master: &MasterKey) -> Result<(), OpenError> {
        Head::check(folder, master).or_else(|error| match error {
            OpenError::WrongKey(..) if rotation::has_copy_under(folder, master) => Ok(()),
            // The gateway may have been writing it.
            OpenError::Damaged { .. } => Head::check(folder, master),
            error => Err(error),
        })
    }

    pub fn reader(&self) -> Reader {
        Reader(self.0.clone())
    }

    /// Moves the store into a new folder inside its own, where no gateway looks, and returns that.
    pub fn set_aside(self) -> Result<std::path::PathBuf, OpenError> {
        let folder = &self.0.folder;
        let aside = aside::set_aside(folder)?;
        folder.sync()?;
        aside.ok_or_else(|| OpenError::Missing(folder.path().into()))
    }

    fn open_locked(folder: Folder, master: &MasterKey) -> Result<Self, OpenError> {
        let (head, acknowledged) = Head::open(&folder, master)?;
        let (database, progress) = Database::open(&folder, acknowledged)?;
        if progress.commits > acknowledged.commits {
            // No caller heard of the last commit, but members are about to.
            head.write(progress)
                .map_err(OpenError::io(&folder.path().join(HEAD)))?;
        }
        let state = Mutex::new(State {
            database: Ok(database),
            progress,
            reopen_at: Instant::now(),
        });
        Ok(Self(Arc::new(Shared {
            state,
            head,
            master: master.clone(),
            cipher: Cipher::new(master),
            folder,
        })))
    }
}

impl Store for Embedded {
    fn commit(&mut self, writes: Vec<Write>) -> Vec<Result<(), StoreError>> {
        let count = writes.len();
        vec![self.0.commit(writes); count]
    }

    fn size_bytes(&self) -> Option<u64> {
        // The file is sparse, so its length says little.
        Some(self.0.folder.path().join(DATA).metadata().ok()?.blocks() * 512)
    }
}

impl Reader {
    pub(crate) fn master_key(&self) -> &MasterKey {
        &self.0.master
    }

    /// All that has been committed so far, unchanged by later commits.
    pub fn view(&self) -> Result<View, StoreError> {
        let state = self.0.state();
        state
            .database
            .as_ref()
            .map_err(Clone::clone)?
            .view(&self.0.cipher)
            .map_err(rows::failed)
    }
}

impl Shared {
    fn commit(&self, writes: Vec<Write>) -> Result<(), StoreError> {
        let mut state = self.state();
        state.database.as_ref().map_err(Clone::clone)?;
        self.head
            .raise_format(state.progress)
            .map_err(|cause| self.naming(HEAD, rows::failed(cause)))?;
        let next = Progress {
            commits: state.progress.commits + 1,
            ..state.progress
        };
        let database = state.database.as_mut().map_err(|error| error.clone())?;
        let next = match database.commit(&self.cipher, writes, next) {
            Ok(next) => next,
            Err(error) => {
                let error = self.naming(DATA, rows::failed(error));
                if !database.must_stay_open() {
                    state.database = Err(error.clone());
                }
                return Err(error);
            }
        };
        state.progress = next;
        self.head
            .write(next)
            .map_err(|cause| self.naming(HEAD, rows::failed(cause)))
    }

    /// The state, with a closed database opened again if that is due.
    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let began = Instant::now();
        if state.database.is_err() && began >= state.reopen_at {
            // After a failed sync the kernel keeps pages that never reached the disk, and calls
            // them clean. Nothing may be built on them.
            if let Ok(file) = File::open(self.folder.path().join(DATA)) {
                let _ = file.sync_data();
                let _ = fadvise(&file, 0, None, Advice::DontNeed);
            }
            state.database = match Database::open(&self.folder, state.progress) {
                Ok((database, progress)) => {
                    state.progress = progress;
                    Ok(database)
                }
                Err(OpenError::Damaged { problem, .. }) => Err(StoreError::Damaged(problem)),
                Err(other) => Err(StoreError::Unavailable(other.to_string())),
            };
            state.reopen_at = Instant::now() + began.elapsed() * REST_PER_OPENING;
        }
        state
    }

    fn naming(&self, file: &str, error: StoreError) -> StoreError {
        match error {
            StoreError::Unavailable(cause) => StoreError::Unavailable(format!(
                "cannot write {:?}: {cause}",
                self.folder.path().join(file)
            )),
            other => other,
        }
    }
}
