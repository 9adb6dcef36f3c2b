//! The redb file: its tables, its format version, and checking it without altering it.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use redb::backends::InMemoryBackend;
use redb::{Database, ReadableDatabase, ReadableTable, StorageBackend, TableDefinition};
use waypost_wire::XtrId;

use crate::entries::{Entries, PendingChanges};
use crate::error::Error;
use crate::files::private_file;

/// Covers these tables, the journal's batches and the control crate's keys and values.
pub const FORMAT: u128 = 1;
pub const META: TableDefinition<&str, u128> = TableDefinition::new("meta");
const STATE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("state");
/// The database is read once, at start, so a cache would only cost memory.
const CACHE_BYTES: usize = 128 << 10;
const MAX_FILE_BYTES: u64 = 4 << 30;

pub struct DatabaseContents {
    pub xtr_id: XtrId,
    /// The last journal batch that the entries include.
    pub sequence: u64,
    pub entries: Entries,
}

/// Builds the file under another name, so that a crash never leaves half of one.
pub fn create(path: &Path) -> Result<(), redb::Error> {
    let draft = path.with_extension("new");
    private_file(&draft)?.set_len(0)?;
    let database = builder().create(&draft)?;
    let transaction = database.begin_write()?;
    {
        transaction.open_table(STATE)?;
        let mut meta = transaction.open_table(META)?;
        meta.insert("format", FORMAT)?;
        meta.insert("sequence", 0)?;
        meta.insert("xtr-id", rand::random::<u128>())?;
    }
    transaction.commit()?;
    database.close()?;
    fs::rename(&draft, path)?;
    if let Some(directory) = path.parent() {
        File::open(directory)?.sync_all()?;
    }
    Ok(())
}

/// Works on a copy in memory: redb repairs what it opens, and a refused file must stay as it is.
pub fn read(path: &Path) -> Result<DatabaseContents, Error> {
    let damaged = |reason: String| Error::Damaged(path.into(), reason);
    let unreadable = |error| Error::Unusable(path.into(), error);
    let length = fs::metadata(path).map_err(unreadable)?.len();
    if length == 0 || length > MAX_FILE_BYTES {
        return Err(damaged(format!("it has {length} bytes")));
    }
    let copy = copy_of(&fs::read(path).map_err(unreadable)?);
    let copy = copy.map_err(|error| damaged(error.to_string()))?;
    let meta = |name| match read_meta(&copy, name) {
        Ok(Some(value)) => Ok(value),
        Ok(None) => Err(damaged(format!("it has no {name}"))),
        Err(error) => Err(damaged(error.to_string())),
    };
    match meta("format")? {
        FORMAT => Ok(DatabaseContents {
            xtr_id: XtrId(meta("xtr-id")?.to_be_bytes()),
            sequence: meta("sequence")? as u64,
            entries: read_entries(&copy).map_err(|error| damaged(error.to_string()))?,
        }),
        format => Err(Error::Newer(path.into(), format)),
    }
}

pub fn open(path: &Path) -> Result<Database, redb::Error> {
    Ok(builder().open(path)?)
}

/// Returns once the changes are on the disk.
pub fn commit(
    database: &Database,
    changes: &PendingChanges,
    sequence: u64,
) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    {
        let mut state = transaction.open_table(STATE)?;
        for (key, value) in changes {
            match value {
                Some(value) => state.insert(key.as_slice(), value.as_slice())?,
                None => state.remove(key.as_slice())?,
            };
        }
        let mut meta = transaction.open_table(META)?;
        meta.insert("sequence", u128::from(sequence))?;
    }
    Ok(transaction.commit()?)
}

pub fn into_io(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        other => io::Error::other(other.to_string()),
    }
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

fn copy_of(bytes: &[u8]) -> Result<Database, redb::DatabaseError> {
    let memory = InMemoryBackend::new();
    memory
        .set_len(bytes.len() as u64)
        .and_then(|()| memory.write(0, bytes))
        .map_err(redb::StorageError::from)?;
    builder()
        .set_check_integrity_on_open(true)
        .create_with_backend(memory)
}

fn read_meta(database: &Database, name: &str) -> Result<Option<u128>, redb::Error> {
    let transaction = database.begin_read()?;
    let meta = transaction.open_table(META)?;
    Ok(meta.get(name)?.map(|value| value.value()))
}

fn read_entries(database: &Database) -> Result<Entries, redb::Error> {
    let transaction = database.begin_read()?;
    let state = transaction.open_table(STATE)?;
    let mut entries = Entries::new();
    for entry in state.iter()? {
        let (key, value) = entry?;
        entries.insert(key.value().to_vec(), value.value().to_vec());
    }
    Ok(entries)
}
