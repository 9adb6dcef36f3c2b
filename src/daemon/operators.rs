//! The thread that serves people and their tools, so that none of them holds up the control task.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use tokio::net::TcpListener;
use tokio::signal::unix::Signal;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::driver::Daemon;
use super::{Error, metrics, paths, requests, runtime};
use crate::ipc::{Listener, SocketFile};

const MAX_CONNECTIONS: usize = 64;
const MAX_SCRAPES: usize = 16;
/// The rest after a failed `accept`, as when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub type Job = Box<dyn FnOnce(&mut Daemon) + Send>;

/// Dropping it removes the control socket. The thread ends with the process.
pub struct Operators {
    _socket: SocketFile,
}

/// The way to the control task.
#[derive(Clone)]
pub struct Control {
    jobs: mpsc::Sender<Job>,
    /// Locked for the length of a reload.
    pub config: Arc<Mutex<PathBuf>>,
}

impl Operators {
    pub fn start(daemon: &Daemon, hangup: Signal) -> Result<(Self, mpsc::Receiver<Job>), Error> {
        let settings = &daemon.config.daemon;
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
        let control = Control {
            jobs,
            config: Arc::new(daemon.path.clone().into()),
        };
        runtime.spawn(reload_on(hangup, control.clone()));
        if let Some(scrapes) = scrapes {
            runtime.spawn(serve_scrapes(scrapes, control.clone()));
        }
        let serve = move || runtime.block_on(serve_requests(listener, control));
        let thread = thread::Builder::new().name("operators".into()).spawn(serve);
        thread.map_err(Error::trying_to("start a thread"))?;
        Ok((Self { _socket: socket }, queued))
    }
}

impl Control {
    /// Runs `job` on the control task, so it has to be short. Fails once the daemon is stopping.
    pub async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Daemon) -> T + Send + 'static,
    ) -> io::Result<T> {
        let (answer, answered) = oneshot::channel();
        let _ = self
            .jobs
            .send(Box::new(|daemon| drop(answer.send(job(daemon)))))
            .await;
        answered.await.map_err(io::Error::other)
    }

    /// Counts a connection for which there is no room.
    async fn admit(&self, room: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
        let permit = Arc::clone(room).try_acquire_owned().ok();
        if permit.is_none() {
            let _ = self
                .ask(|daemon| daemon.tally.connections_refused += 1)
                .await;
        }
        permit
    }
}

async fn reload_on(mut hangup: Signal, control: Control) {
    while hangup.recv().await.is_some() && control.reload().await.is_ok() {}
}

async fn serve_requests(listener: Listener, control: Control) {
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

async fn serve_scrapes(listener: TcpListener, control: Control) {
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
    let listener = std::net::TcpListener::bind(address).and_then(|listener| {
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    });
    listener.map_err(|cause| Error::Listen {
        protocol: "TCP",
        address,
        cause,
    })
}
