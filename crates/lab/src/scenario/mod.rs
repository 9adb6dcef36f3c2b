//! Scenario files: what to build, what to move, and how often.

mod load;
mod tables;
#[cfg(test)]
mod tests;
mod values;

pub use load::{BUILT_IN, load};
pub use tables::*;
pub use values::{Count, Family, Kind, Mode, distinct};
