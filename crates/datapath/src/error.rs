//! Why forwarding could not start, or had to stop.

use std::io;

use waypost_wire::DATA_PORT;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {action}: {cause}; run as root or grant CAP_NET_ADMIN")]
    Privilege { action: String, cause: io::Error },
    #[error(
        "cannot open /dev/net/tun: {0}; load the module with `modprobe tun`, and make sure that \
         this user or container may read and write the device"
    )]
    NoTun(io::Error),
    #[error(
        "an interface named {0:?} already exists; stop the program that owns it, or configure \
         another device name"
    )]
    DeviceExists(String),
    #[error(
        "UDP port {DATA_PORT} is already in use; stop the other LISP router \
         (`ss -ulpn sport = {DATA_PORT}` names it)"
    )]
    PortInUse,
    #[error("the TUN device {0:?} was deleted; start the daemon again to create it anew")]
    DeviceDeleted(String),
    #[error("a forwarding thread panicked; please report this with the lines logged above")]
    Panicked,
    #[error("cannot {action}: {cause}")]
    System { action: String, cause: io::Error },
}

impl Error {
    /// For `map_err`: `action` completes the words "cannot ...".
    pub(crate) fn trying_to(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        move |cause| {
            let action = action.into();
            match cause.kind() {
                io::ErrorKind::PermissionDenied => Self::Privilege { action, cause },
                _ => Self::System { action, cause },
            }
        }
    }
}
