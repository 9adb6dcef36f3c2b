//! TOML files as people save them, and errors that point at a line without giving away a secret.

mod decode;
mod error;
mod source;
mod text;

pub use decode::read_text;
pub use error::Error;
pub use source::Source;
pub use text::{printable, suggest};
