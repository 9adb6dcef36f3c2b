//! The Egress Tunnel Router.

pub(crate) mod io;
pub(crate) mod settings;
pub(crate) mod view;
