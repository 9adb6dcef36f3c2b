//! A run's results, for the terminal and as files.

mod canvas;
mod comparison;
mod csv;
mod files;
mod html;
mod interval;
mod machine;
mod plots;
mod results;
mod summary;
mod sweep;
mod table;

pub use files::{write_all, write_file};
pub use results::Report;
pub use sweep::Sweep;
