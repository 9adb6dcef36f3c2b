//! A run's results, for the terminal and as files.

mod comparison;
mod csv;
mod files;
mod html;
mod machine;
mod plots;
mod results;
mod summary;
mod table;

pub use files::{write_all, write_file};
pub use results::Report;
