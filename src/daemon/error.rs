//! Why the daemon could not start, reload or go on. Each message names the cause and the fix.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use waypost_linux::Problem;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] waypost_config::Error),
    #[error(transparent)]
    Store(#[from] waypost_store::Error),
    #[error(transparent)]
    Datapath(#[from] waypost_datapath::Error),
    #[error(transparent)]
    Roaming(#[from] waypost_linux::roaming::RoamingError),
    #[error(transparent)]
    ControlSocket(#[from] crate::ipc::ListenError),
    #[error("{0}")]
    Host(Problem),
    #[error("cannot listen on {protocol} port {} of {}: {cause}; {}", .address.port(), .address.ip(), listen_fix(.address, .cause))]
    Listen {
        protocol: &'static str,
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("{0} cannot change while the daemon runs; restart it, or undo that change")]
    NeedsRestart(&'static str),
    #[error("cannot {action}: {cause}")]
    System {
        action: &'static str,
        cause: io::Error,
    },
}

impl Error {
    /// For `map_err`: `action` completes the words "cannot ...".
    pub(super) fn trying_to(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::System { action, cause }
    }

    pub(super) fn damaged(state: PathBuf, reason: impl ToString) -> Self {
        waypost_store::Error::Damaged(state, reason.to_string()).into()
    }
}

fn listen_fix(address: &SocketAddr, cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::AddrInUse => format!(
            "stop the program that has the port in use (`ss -tulpn sport = {}` names it)",
            address.port()
        ),
        io::ErrorKind::PermissionDenied => {
            "choose a port above 1023, or grant CAP_NET_BIND_SERVICE".into()
        }
        _ => "`listen` must name an address of a family that this host has".into(),
    }
}
