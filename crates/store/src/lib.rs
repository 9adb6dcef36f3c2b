//! Durable state: the xTR-ID, nonces and the Map-Server's subscriptions.
//!
//! No disk sync may delay a move, yet nothing may be forgotten after `kill -9`. So a write goes
//! to a journal, unsynced, and a thread folds the journal into the database with a sync. There
//! are two journals, so that one takes writes while the other is folded and emptied.

mod database;
mod journal;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem};

use waypost_wire::XtrId;

use journal::Journal;

const DATABASE: &str = "state.redb";
const JOURNALS: [&str; 2] = ["journal-0", "journal-1"];
/// How long changes gather before a sync, which keeps the sync out of the way of their move.
const FOLD_DELAY: Duration = Duration::from_millis(500);
/// The most removals that wait for a database which cannot be written.
const MAX_REMOVALS: usize = 100_000;

/// A key with its new value, or with `None` to remove it.
pub type Change = (Vec<u8>, Option<Vec<u8>>);
pub type Entries = BTreeMap<Vec<u8>, Vec<u8>>;
type Pending = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the state directory {0} is in use by another waypost; stop that one, or give this one \
         its own state-dir"
    )]
    Locked(PathBuf),
    #[error(
        "cannot keep state in {0}: {1}; state-dir must be a directory that this user can write, \
         with free space"
    )]
    Unusable(PathBuf, io::Error),
    #[error(
        "the state store {0} is damaged ({1}) and was left as it is; restore it, or move the \
         directory away to start afresh"
    )]
    Damaged(PathBuf, String),
    #[error(
        "the state store {0} has format {1}, from a newer waypost, and was left as it is; run \
         that version, or set another state-dir"
    )]
    Newer(PathBuf, u128),
}

pub struct Store {
    directory: PathBuf,
    xtr_id: XtrId,
    shared: Arc<Shared>,
    /// Until `start` gives it to the thread.
    folder: Option<Folder>,
    thread: Option<JoinHandle<()>>,
    lock: File,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    journal: Journal,
    sequence: u64,
    /// One value a key, so a full disk costs the state itself and `MAX_REMOVALS`.
    pending: Pending,
    errors: u64,
    closing: bool,
}

struct Folder {
    path: PathBuf,
    /// Dropped after an error, since redb refuses all work until it is opened again.
    database: Option<redb::Database>,
    spare: Journal,
}

impl Store {
    /// Locks the directory, creating it if need be, and returns all that it holds.
    pub fn open(directory: &Path) -> Result<(Self, Entries), Error> {
        let unusable = |error| Error::Unusable(directory.into(), error);
        let lock = lock(directory)?;
        let path = directory.join(DATABASE);
        if !path.try_exists().map_err(unusable)? {
            // Without their database, journals are fragments of a state that was given up.
            for name in JOURNALS {
                let journal = private_file(&directory.join(name));
                journal.and_then(|file| file.set_len(0)).map_err(unusable)?;
            }
            database::create(&path).map_err(|error| unusable(database::into_io(error)))?;
        }
        let mut contents = database::read(&path)?;

        let [first, second] = JOURNALS.map(|name| Journal::open(&directory.join(name)));
        let (journal, mut frames) = first.map_err(unusable)?;
        let (spare, more) = second.map_err(unusable)?;
        frames.extend(more);
        frames.retain(|frame| frame.sequence > contents.sequence);
        frames.sort_by_key(|frame| frame.sequence);
        let sequence = frames.last().map_or(contents.sequence, |f| f.sequence);
        let pending: Pending = frames.into_iter().flat_map(|f| f.changes).collect();
        for (key, value) in &pending {
            match value {
                Some(value) => contents.entries.insert(key.clone(), value.clone()),
                None => contents.entries.remove(key),
            };
        }

        let state = Mutex::new(State {
            journal,
            sequence,
            pending,
            errors: 0,
            closing: false,
        });
        let changed = Condvar::new();
        let store = Self {
            directory: directory.into(),
            xtr_id: contents.xtr_id,
            shared: Arc::new(Shared { state, changed }),
            folder: Some(Folder {
                path,
                database: None,
                spare,
            }),
            thread: None,
            lock,
        };
        Ok((store, contents.entries))
    }

    /// Syncs what the journals held and starts folding. Must come before any `write`.
    pub fn start(&mut self) -> Result<(), Error> {
        let unusable = |error| Error::Unusable(self.directory.clone(), error);
        let Some(mut folder) = self.folder.take() else {
            return Ok(());
        };
        let mut state = self.shared.lock();
        let pending = mem::take(&mut state.pending);
        folder.commit(&pending, state.sequence).map_err(unusable)?;
        state.journal.clear().map_err(unusable)?;
        let shared = Arc::clone(&self.shared);
        let builder = thread::Builder::new().name("store".into());
        let thread = builder.spawn(move || folder.run(&shared));
        self.thread = Some(thread.map_err(unusable)?);
        Ok(())
    }

    /// The xTR-ID that was generated with the store.
    pub fn xtr_id(&self) -> XtrId {
        self.xtr_id
    }

    /// On return the changes survive the process. If the disk refuses them they wait in memory,
    /// because a router that stops following moves is worse than one that may forget a nonce.
    pub fn write(&self, changes: Vec<Change>) {
        if changes.is_empty() {
            return;
        }
        let mut state = self.shared.lock();
        state.sequence += 1;
        let sequence = state.sequence;
        if let Err(error) = state.journal.append(sequence, &changes) {
            state.failed(&self.directory, &error);
        }
        if state.pending.is_empty() {
            self.shared.changed.notify_one();
        }
        state.pending.extend(changes);
    }

    pub fn errors(&self) -> u64 {
        self.shared.lock().errors
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.shared.lock().closing = true;
        self.shared.changed.notify_one();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
        // Closing would not do it while a forked child still shares the descriptor.
        let _ = self.lock.unlock();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_for_work(&self) -> MutexGuard<'_, State> {
        let idle = |state: &mut State| state.pending.is_empty() && !state.closing;
        let state = self.changed.wait_while(self.lock(), idle);
        let state = state.unwrap_or_else(PoisonError::into_inner);
        let gathered = self
            .changed
            .wait_timeout_while(state, FOLD_DELAY, |state| !state.closing);
        gathered.unwrap_or_else(PoisonError::into_inner).0
    }
}

impl State {
    fn failed(&mut self, path: &Path, error: &io::Error) {
        self.errors += 1;
        tracing::error!(
            path = %path.display(), %error,
            "cannot save state; it is kept in memory until state-dir is writable and has space"
        );
    }
}

impl Folder {
    fn run(mut self, shared: &Shared) {
        loop {
            let mut state = shared.wait_for_work();
            // After a failure the spare still holds frames that the database lacks.
            if self.spare.is_empty() {
                mem::swap(&mut state.journal, &mut self.spare);
            }
            let mut changes = mem::take(&mut state.pending);
            let (sequence, closing) = (state.sequence, state.closing);
            drop(state);
            if let Err(error) = self.commit(&changes, sequence) {
                limit_removals(&mut changes);
                let mut state = shared.lock();
                state.failed(&self.path, &error);
                changes.append(&mut state.pending);
                state.pending = changes;
            }
            if closing {
                return;
            }
        }
    }

    fn commit(&mut self, changes: &Pending, sequence: u64) -> io::Result<()> {
        let database = match self.database.take() {
            Some(database) => database,
            None => database::open(&self.path).map_err(database::into_io)?,
        };
        database::commit(&database, changes, sequence).map_err(database::into_io)?;
        self.database = Some(database);
        self.spare.clear()
    }
}

/// Keys come and go without end. One whose removal is given up may be back after a restart.
fn limit_removals(changes: &mut Pending) {
    let mut removals = 0;
    changes.retain(|_, value| {
        removals += usize::from(value.is_none());
        value.is_some() || removals <= MAX_REMOVALS
    });
}

fn lock(directory: &Path) -> Result<File, Error> {
    let unusable = |error| Error::Unusable(directory.into(), error);
    let mut builder = DirBuilder::new();
    let created = builder.recursive(true).mode(0o700).create(directory);
    let file = created.and_then(|()| File::open(directory));
    let file = file.map_err(unusable)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::Locked(directory.into())),
        Err(TryLockError::Error(error)) => Err(unusable(error)),
    }
}

fn private_file(path: &Path) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW)
        .open(path)
}
