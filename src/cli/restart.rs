//! `waypost restart`: asks for it, and waits until the new program answers.

use std::io::{self, Write};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde::de::IgnoredAny;
use waypost_toml_file::printable;

use super::common::Result;
use super::options::Socket;
use crate::ipc::{Client, ClientError, Request};

const TIMEOUT: Duration = Duration::from_secs(30);

/// The only part of the status that is read, since the new program may be another version.
#[derive(serde::Deserialize)]
struct NewStatus {
    version: String,
}

pub fn run(socket: &Socket) -> Result {
    let path = socket.path();
    if let Err(error @ (ClientError::Refused(_) | ClientError::Silent)) =
        Client::ask(&path, &Request::Restart)?.next_row::<IgnoredAny>()
    {
        return Err(error.into());
    }
    let began = Instant::now();
    while began.elapsed() < TIMEOUT {
        if let Ok(NewStatus { version }) =
            Client::ask(&path, &Request::Status).and_then(Client::only_row)
        {
            return Ok(writeln!(
                io::stdout(),
                "restarted as version {}",
                printable(&version)
            )?);
        }
        sleep(Duration::from_millis(20));
    }
    Err("the daemon did not come back; its log says why".into())
}
