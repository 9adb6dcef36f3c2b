//! The part of the main routing table that the layout depends on.
//!
//! A routing daemon may keep a million routes there and change them all day. So the table is read
//! once, most of it is thrown away, and the rest follows the kernel's notifications.

mod follower;
mod interest;
mod routes;

pub use self::follower::{MainTable, RoutingChanges};
pub use self::interest::Interest;
pub use self::routes::{MAX_GROUP, MainRoutes};
