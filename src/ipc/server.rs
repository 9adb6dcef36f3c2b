//! The daemon's side of the control socket.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use super::messages::{Reply, Request};

const BACKLOG: i32 = 128;
/// How long a client may take over its request.
const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum ListenError {
    #[error(
        "the control socket {0} is in use by another daemon; stop that one, or give this one its \
         own control-socket"
    )]
    InUse(PathBuf),
    #[error("{0} exists and is not a socket; remove it, or set another control-socket")]
    NotASocket(PathBuf),
    #[error(
        "cannot create the control socket {0}: {1}; control-socket must be in a directory that \
         this user can write"
    )]
    Unusable(PathBuf, io::Error),
}

pub struct Listener(UnixListener);

/// Removes the socket's file when dropped.
pub struct SocketFile(PathBuf);

pub struct Connection(UnixStream);

impl Listener {
    /// Only this user and root can connect. A socket that a killed daemon left is replaced.
    pub fn bind(path: &Path) -> Result<(Self, SocketFile), ListenError> {
        let unusable = |error| ListenError::Unusable(path.into(), error);
        if let Ok(existing) = fs::symlink_metadata(path) {
            if !existing.file_type().is_socket() {
                return Err(ListenError::NotASocket(path.into()));
            }
            match socket(path).and_then(|(socket, address)| socket.connect(&address)) {
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).map_err(unusable)?
                }
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(unusable(error)),
                _ => return Err(ListenError::InUse(path.into())),
            }
        }
        Self::create(path).map_err(unusable)
    }

    pub async fn accept(&self) -> io::Result<Connection> {
        Ok(Connection(self.0.accept().await?.0))
    }

    fn create(path: &Path) -> io::Result<(Self, SocketFile)> {
        if let Some(directory) = path.parent() {
            DirBuilder::new()
                .recursive(true)
                .mode(0o755)
                .create(directory)?;
        }
        let (socket, address) = socket(path)?;
        socket.bind(&address)?;
        let file = SocketFile(path.into());
        // Nobody can connect before `listen`, so there is no moment when everybody could.
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        socket.listen(BACKLOG)?;
        Ok((Self(UnixListener::from_std(socket.into())?), file))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Connection {
    pub async fn request(&mut self) -> io::Result<Result<Request, String>> {
        let mut reader = BufReader::new((&mut self.0).take(Request::MAX_BYTES as u64));
        let mut line = Vec::new();
        timeout(TIMEOUT, reader.read_until(b'\n', &mut line)).await??;
        Ok(Request::parse(&line))
    }

    pub async fn send(&mut self, rows: impl IntoIterator<Item: Serialize>) -> io::Result<()> {
        let mut lines = Vec::new();
        rows.into_iter()
            .for_each(|row| Reply::Row(row).append_to(&mut lines));
        self.0.write_all(&lines).await
    }

    pub async fn finish(&mut self, outcome: Result<(), String>) -> io::Result<()> {
        let mut line = Vec::new();
        outcome
            .map_or_else(Reply::<()>::Error, |()| Reply::Done)
            .append_to(&mut line);
        self.0.write_all(&line).await
    }

    /// Waits until the client has gone. Cancel-safe.
    pub async fn closed(&mut self) {
        while matches!(self.0.read(&mut [0; 64]).await, Ok(1..)) {}
    }
}

fn socket(path: &Path) -> io::Result<(Socket, SockAddr)> {
    Ok((
        Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?,
        SockAddr::unix(path)?,
    ))
}
