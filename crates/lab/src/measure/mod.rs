//! Makes moves, and times what follows on one clock.

mod crowd;
mod ideal;
mod messages;
mod one_move;
mod sample;
mod series;
mod settle;

pub use sample::{Crowd, Outcome, Sender};
pub use series::Series;
