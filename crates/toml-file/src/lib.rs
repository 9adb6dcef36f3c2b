//! TOML files as people save them, and errors that point at a line without giving away a secret.
//!
//! A [`Source`] is one file's text. It deserializes the file, and makes an [`Error`] for any place
//! in it. `decode` turns the bytes on disk into that text, whatever their Unicode encoding and line
//! endings. `text` makes a user's words safe to print, and suggests the key that a typo meant.

mod decode;
mod error;
mod source;
mod text;

pub use decode::read_text;
pub use error::Error;
pub use source::Source;
pub use text::{printable, suggest};
