//! Changes that are written but not yet in the database.
//!
//! A batch is written as `length, crc32, body`, and a body is `sequence, change...`. The checksum
//! makes a batch replay whole or not at all.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::entries::EntryChange;
use crate::files::private_file;

/// Reached only while the database cannot be written.
const MAX_BYTES: u64 = 256 << 20;
const HEADER: usize = 8;
/// Stands for the length of the value when a key is removed.
const REMOVED: u32 = u32::MAX;

pub struct Journal {
    file: File,
    length: u64,
}

pub struct Batch {
    pub sequence: u64,
    pub changes: Vec<EntryChange>,
}

impl Journal {
    /// Reads up to the first batch that a crash or a power loss left incomplete.
    pub fn open(path: &Path) -> io::Result<(Self, Vec<Batch>)> {
        let mut file = private_file(path)?;
        let mut bytes = Vec::new();
        (&mut file).take(MAX_BYTES).read_to_end(&mut bytes)?;
        let mut rest = bytes.as_slice();
        let batches = std::iter::from_fn(|| decode(&mut rest)).collect();
        let length = bytes.len() as u64;
        Ok((Self { file, length }, batches))
    }

    /// Hands a batch to the kernel, without a sync. A partial write is overwritten by the next.
    pub fn append(&mut self, sequence: u64, changes: &[EntryChange]) -> io::Result<()> {
        let batch = encode(sequence, changes);
        let length = self.length + batch.len() as u64;
        if length > MAX_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.file.write_all_at(&batch, self.length)?;
        self.length = length;
        Ok(())
    }

    pub fn clear(&mut self) -> io::Result<()> {
        self.file.set_len(0)?;
        self.length = 0;
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }
}

fn encode(sequence: u64, changes: &[EntryChange]) -> Vec<u8> {
    let mut batch = vec![0; HEADER];
    batch.extend(sequence.to_be_bytes());
    for (key, value) in changes {
        let value_length = value.as_ref().map_or(REMOVED, |value| value.len() as u32);
        batch.extend((key.len() as u32).to_be_bytes());
        batch.extend(value_length.to_be_bytes());
        batch.extend(key);
        batch.extend(value.as_deref().unwrap_or_default());
    }
    let (header, body) = batch.split_at_mut(HEADER);
    header[..4].copy_from_slice(&(body.len() as u32).to_be_bytes());
    header[4..].copy_from_slice(&crc32fast::hash(body).to_be_bytes());
    batch
}

fn decode(bytes: &mut &[u8]) -> Option<Batch> {
    let (length, checksum) = (take_u32(bytes)?, take_u32(bytes)?);
    let body = take(bytes, length).filter(|body| crc32fast::hash(body) == checksum)?;
    let (sequence, mut body) = body.split_first_chunk()?;
    let mut changes = Vec::new();
    while !body.is_empty() {
        let (key_length, value_length) = (take_u32(&mut body)?, take_u32(&mut body)?);
        let key = take(&mut body, key_length)?.to_vec();
        let value = match value_length {
            REMOVED => None,
            length => Some(take(&mut body, length)?.to_vec()),
        };
        changes.push((key, value));
    }
    let sequence = u64::from_be_bytes(*sequence);
    Some(Batch { sequence, changes })
}

fn take<'a>(bytes: &mut &'a [u8], length: u32) -> Option<&'a [u8]> {
    bytes.split_off(..length as usize)
}

fn take_u32(bytes: &mut &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(take(bytes, 4)?.try_into().ok()?))
}
