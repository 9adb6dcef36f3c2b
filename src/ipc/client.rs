//! The blocking side of the control socket, for commands.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::messages::{Reply, Request};

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error(
        "no daemon listens on {0}; start `waypost run`, or name its control-socket with --socket"
    )]
    NotRunning(PathBuf),
    #[error("permission to use {0} is denied; run this as root or as the daemon's user")]
    Denied(PathBuf),
    #[error("the daemon closed the connection; it may have stopped")]
    Closed,
    #[error("the daemon did not answer within {TIMEOUT:?}")]
    Silent,
    #[error("cannot talk to the daemon: {0}")]
    Io(#[from] io::Error),
    #[error("cannot understand the daemon ({0}); is it another version?")]
    Garbled(#[from] serde_json::Error),
    #[error("{0}")]
    Refused(String),
}

pub struct Client {
    replies: BufReader<UnixStream>,
    line: String,
}

impl Client {
    pub fn ask(socket: &Path, request: &Request) -> Result<Self, ClientError> {
        let mut stream = UnixStream::connect(socket).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
                ClientError::NotRunning(socket.into())
            }
            ErrorKind::PermissionDenied => ClientError::Denied(socket.into()),
            _ => error.into(),
        })?;
        if *request != Request::Monitor {
            stream.set_read_timeout(Some(TIMEOUT))?;
        }
        let line = serde_json::to_string(request)? + "\n";
        // A daemon that turns the connection away has left its reason to be read.
        let _ = stream.write_all(line.as_bytes());
        let replies = BufReader::new(stream);
        Ok(Self { replies, line })
    }

    /// The answer to a request that has exactly one row.
    pub fn only_row<Row: DeserializeOwned>(mut self) -> Result<Row, ClientError> {
        self.next_row()?.ok_or(ClientError::Closed)
    }

    /// The next row or event, or `None` after the last. A command has no rows.
    pub fn next_row<Row: DeserializeOwned>(&mut self) -> Result<Option<Row>, ClientError> {
        self.line.clear();
        match self.replies.read_line(&mut self.line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Err(ClientError::Silent),
            Err(error) => Err(error.into()),
            Ok(_) if !self.line.ends_with('\n') => Err(ClientError::Closed),
            Ok(_) => match serde_json::from_str(&self.line)? {
                Reply::Row(row) => Ok(Some(row)),
                Reply::Done => Ok(None),
                Reply::Error(reason) => Err(ClientError::Refused(reason)),
            },
        }
    }
}
