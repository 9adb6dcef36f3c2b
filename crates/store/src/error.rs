//! Why a state directory cannot be used. Each message names the fix.

use std::io;
use std::path::PathBuf;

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
