//! Scenario files: what to build, what to move, and how often.

mod load;
mod parameter;
mod tables;
#[cfg(test)]
mod tests;
mod values;

pub use load::{BUILT_IN, load};
pub use parameter::Parameter;
pub use tables::*;
pub use values::{Count, Encapsulation, Family, Kind, MessageType, Mode, ServerFault, distinct};
