//! The thread that serves people and their tools, so that none of them holds up the control task.

mod handle;
mod metrics;
mod requests;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::signal::unix::Signal;
use tokio::sync::{Semaphore, mpsc};
use waypost_config::ProcessSettings;

use self::handle::DaemonHandle;
use super::driver::Job;
use super::error::Error;
use super::paths;
use super::process::runtime;
use super::udp::bind_now_or_later;
use crate::ipc::{Listener, SocketFile};

const MAX_CONNECTIONS: usize = 64;
const MAX_SCRAPES: usize = 16;
const BACKLOG: i32 = 128;
/// The rest after a failed `accept`, as when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Dropping it removes the control socket. The thread ends with the process.
pub struct Operators {
    _socket: SocketFile,
}

impl Operators {
    pub fn start(
        settings: &ProcessSettings,
        config: PathBuf,
        hangup: Signal,
    ) -> Result<(Self, mpsc::Receiver<Job>), Error> {
        let path = settings
            .control_socket
            .clone()
            .unwrap_or_else(paths::default_control_socket);
        let runtime = runtime()?;
        let listeners = {
            let _entered = runtime.enter();
            let scrapes = settings.metrics.map(listen).transpose();
            scrapes.and_then(|scrapes| Ok((scrapes, Listener::bind(&path)?)))
        };
        let (scrapes, (listener, socket)) = match listeners {
            Ok(listeners) => listeners,
            Err(error) => {
                // Dropping one runtime inside another would panic.
                runtime.shutdown_background();
                return Err(error);
            }
        };
        let (jobs, queued) = mpsc::channel(MAX_CONNECTIONS);
        let control = DaemonHandle::new(jobs, config);
        runtime.spawn(reload_on(hangup, control.clone()));
        if let Some(scrapes) = scrapes {
            runtime.spawn(serve_scrapes(scrapes, control.clone()));
        }
        let serve = move || {
            lower_this_threads_priority();
            runtime.block_on(serve_requests(listener, control))
        };
        let thread = thread::Builder::new().name("operators".into()).spawn(serve);
        thread.map_err(Error::trying_to("start a thread"))?;
        Ok((Self { _socket: socket }, queued))
    }
}

/// Formatting a monitor's events costs about half as much as applying a publication, and falls at
/// the same moment. Where processors are short, forwarding and the control task go first.
#[expect(unsafe_code, reason = "nix does not wrap this call")]
fn lower_this_threads_priority() {
    // SAFETY: the call takes and returns an integer. On Linux it changes only the calling thread.
    unsafe { libc::nice(10) };
}

async fn reload_on(mut hangup: Signal, control: DaemonHandle) {
    while hangup.recv().await.is_some() && control.reload().await.is_ok() {}
}

async fn serve_requests(listener: Listener, control: DaemonHandle) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let mut connection = next(|| listener.accept()).await;
        let Some(permit) = control.admit(&room).await else {
            let busy =
                format!("the daemon already serves {MAX_CONNECTIONS} connections; close one");
            let _ = connection.finish(Err(busy)).await;
            continue;
        };
        let control = control.clone();
        tokio::spawn(async move { (requests::answer(connection, control).await, drop(permit)) });
    }
}

async fn serve_scrapes(listener: TcpListener, control: DaemonHandle) {
    let room = Arc::new(Semaphore::new(MAX_SCRAPES));
    loop {
        let (stream, _) = next(|| listener.accept()).await;
        if let Some(permit) = control.admit(&room).await {
            let control = control.clone();
            tokio::spawn(async move { (metrics::answer(stream, control).await, drop(permit)) });
        }
    }
}

async fn next<T, Accept: Future<Output = io::Result<T>>>(accept: impl Fn() -> Accept) -> T {
    loop {
        match accept().await {
            Ok(connection) => return connection,
            Err(error) => tracing::warn!(%error, "cannot accept a connection"),
        }
        tokio::time::sleep(ACCEPT_PAUSE).await;
    }
}

fn listen(address: SocketAddr) -> Result<TcpListener, Error> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    );
    let listener = socket.and_then(|socket| {
        socket.set_reuse_address(true)?;
        bind_now_or_later(&socket, address)?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    });
    listener.map_err(|cause| Error::Listen {
        protocol: "TCP",
        address,
        cause,
    })
}
