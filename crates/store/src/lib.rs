//! Durable state: the xTR-ID, nonces and the Map-Server's subscriptions.
//!
//! No disk sync may delay a move, yet nothing may be forgotten after `kill -9`. So
//! [`Store::write`] appends to a journal without a sync, and half a second later a thread makes a
//! checkpoint: it copies the changes into the database, with a sync. There are two journals, so
//! that one takes writes while the other is copied and emptied.
//!
//! | Module | Its job |
//! |---|---|
//! | `journal` | Batches of changes, each replayed whole or not at all |
//! | `database` | The redb file and its format version |
//! | `files` | The directory's lock, and the files' permissions |
//! | `entries`, `error` | The types that those share |

mod database;
mod entries;
mod error;
mod files;
mod journal;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem};

use waypost_wire::XtrId;

use self::entries::PendingChanges;
pub use self::entries::{Entries, EntryChange};
pub use self::error::Error;
use self::files::{lock_directory, private_file};
use self::journal::Journal;

const DATABASE: &str = "state.redb";
const JOURNALS: [&str; 2] = ["journal-0", "journal-1"];
/// How long changes gather before a sync, which keeps the sync out of the way of their move.
const CHECKPOINT_DELAY: Duration = Duration::from_millis(500);
/// The most removals that wait for a database which cannot be written.
const MAX_REMOVALS: usize = 100_000;

pub struct Store {
    directory: PathBuf,
    xtr_id: XtrId,
    shared: Arc<SharedWriteState>,
    /// Until `start` gives it to the thread.
    checkpointer: Option<Checkpointer>,
    thread: Option<JoinHandle<()>>,
    lock: File,
}

struct SharedWriteState {
    state: Mutex<WriteState>,
    changed: Condvar,
}

struct WriteState {
    journal: Journal,
    sequence: u64,
    /// One value for each key, so a full disk costs at most the state's size plus `MAX_REMOVALS`.
    pending: PendingChanges,
    errors: u64,
    closing: bool,
}

struct Checkpointer {
    path: PathBuf,
    /// Dropped after an error, since redb refuses all work until it is opened again.
    database: Option<redb::Database>,
    spare: Journal,
}

impl Store {
    /// Locks the directory, creating it if need be, and returns all that it holds.
    pub fn open(directory: &Path) -> Result<(Self, Entries), Error> {
        let unusable = |error| Error::Unusable(directory.into(), error);
        let lock = lock_directory(directory)?;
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
        let (journal, mut batches) = first.map_err(unusable)?;
        let (spare, more) = second.map_err(unusable)?;
        batches.extend(more);
        batches.retain(|batch| batch.sequence > contents.sequence);
        batches.sort_by_key(|batch| batch.sequence);
        let sequence = batches.last().map_or(contents.sequence, |b| b.sequence);
        let pending: PendingChanges = batches.into_iter().flat_map(|b| b.changes).collect();
        for (key, value) in &pending {
            match value {
                Some(value) => contents.entries.insert(key.clone(), value.clone()),
                None => contents.entries.remove(key),
            };
        }

        let state = Mutex::new(WriteState {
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
            shared: Arc::new(SharedWriteState { state, changed }),
            checkpointer: Some(Checkpointer {
                path,
                database: None,
                spare,
            }),
            thread: None,
            lock,
        };
        Ok((store, contents.entries))
    }

    /// Syncs what the journals held and starts making checkpoints. Must come before any `write`.
    pub fn start(&mut self) -> Result<(), Error> {
        let unusable = |error| Error::Unusable(self.directory.clone(), error);
        let Some(mut checkpointer) = self.checkpointer.take() else {
            return Ok(());
        };
        let mut state = self.shared.lock();
        let pending = mem::take(&mut state.pending);
        checkpointer
            .commit(&pending, state.sequence)
            .map_err(unusable)?;
        state.journal.clear().map_err(unusable)?;
        let shared = Arc::clone(&self.shared);
        let builder = thread::Builder::new().name("store".into());
        let thread = builder.spawn(move || checkpointer.run(&shared));
        self.thread = Some(thread.map_err(unusable)?);
        Ok(())
    }

    /// The xTR-ID that was generated with the store.
    pub fn xtr_id(&self) -> XtrId {
        self.xtr_id
    }

    /// On return the changes survive the process. If the disk refuses them they wait in memory,
    /// because a router that stops following moves is worse than one that may forget a nonce.
    pub fn write(&self, changes: Vec<EntryChange>) {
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

impl SharedWriteState {
    fn lock(&self) -> MutexGuard<'_, WriteState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait_for_work(&self) -> MutexGuard<'_, WriteState> {
        let idle = |state: &mut WriteState| state.pending.is_empty() && !state.closing;
        let state = self.changed.wait_while(self.lock(), idle);
        let state = state.unwrap_or_else(PoisonError::into_inner);
        let gathered = self
            .changed
            .wait_timeout_while(state, CHECKPOINT_DELAY, |state| !state.closing);
        gathered.unwrap_or_else(PoisonError::into_inner).0
    }
}

impl WriteState {
    fn failed(&mut self, path: &Path, error: &io::Error) {
        self.errors += 1;
        tracing::error!(
            path = %path.display(), %error,
            "cannot save state; it is kept in memory until state-dir is writable and has space"
        );
    }
}

impl Checkpointer {
    fn run(mut self, shared: &SharedWriteState) {
        loop {
            let mut state = shared.wait_for_work();
            // After a failure the spare still holds batches that the database lacks.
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

    fn commit(&mut self, changes: &PendingChanges, sequence: u64) -> io::Result<()> {
        let database = match self.database.take() {
            Some(database) => database,
            None => database::open(&self.path).map_err(database::into_io)?,
        };
        database::commit(&database, changes, sequence).map_err(database::into_io)?;
        self.database = Some(database);
        self.spare.clear()
    }
}

/// While the database cannot be written, removals would pile up without limit. A key whose
/// removal is dropped here may be back after a restart.
fn limit_removals(changes: &mut PendingChanges) {
    let mut removals = 0;
    changes.retain(|_, value| {
        removals += usize::from(value.is_none());
        value.is_some() || removals <= MAX_REMOVALS
    });
}
