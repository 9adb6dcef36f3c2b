//! The state directory and its files, which only the daemon's user may read.

use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use crate::error::Error;

pub fn lock_directory(directory: &Path) -> Result<File, Error> {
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

pub fn private_file(path: &Path) -> io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW)
        .open(path)
}
