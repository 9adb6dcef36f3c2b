//! The roles of one router, behind one socket.

pub struct Router {
    pub(crate) cx: crate::context::Context,
    pub(crate) etr: Option<crate::etr::Etr>,
    pub(crate) reachability: crate::reachability::Reachability,
}
