//! How the operators' thread has work done on the control task.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use sd_notify::NotifyState;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use waypost_config::Config;

use crate::daemon::driver::{Daemon, Job};
use crate::daemon::process::tell_systemd;
use crate::daemon::restart::check_new_program;

#[derive(Clone)]
pub struct DaemonHandle {
    jobs: mpsc::Sender<Job>,
    /// Locked for the length of a reload.
    config: Arc<Mutex<PathBuf>>,
}

impl DaemonHandle {
    pub fn new(jobs: mpsc::Sender<Job>, config: PathBuf) -> Self {
        let config = Arc::new(config.into());
        Self { jobs, config }
    }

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

    /// Returns only with the reason for refusing. Otherwise the restart closes the connection.
    pub async fn restart(&self) -> io::Result<Result<(), String>> {
        let path = self.config.lock().await;
        let config = path.clone();
        if let Err(reason) = tokio::task::spawn_blocking(move || check_new_program(&config)).await?
        {
            return Ok(Err(reason));
        }
        self.ask(Daemon::request_restart).await?;
        std::future::pending().await
    }

    /// Counts a connection for which there is no room.
    pub async fn admit(&self, room: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
        let permit = Arc::clone(room).try_acquire_owned().ok();
        if permit.is_none() {
            let _ = self.ask(Daemon::count_refused_connection).await;
        }
        permit
    }

    /// Applies the configuration file whole, or not at all. The inner error is the reason for
    /// refusing it.
    ///
    /// The host changes first, and the control plane once the routes and rules are in place, so
    /// nothing is registered before it can be delivered and no tenant's packet meets the main
    /// table. The reading and the waiting happen here, away from the control task.
    pub async fn reload(&self) -> io::Result<Result<(), String>> {
        let path = self.config.lock().await;
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            tell_systemd(&[NotifyState::Reloading, now]);
        }
        let loaded = Config::load(&path);
        let outcome = match self.ask(|daemon| daemon.begin_reload(loaded?)).await? {
            Ok((config, installed)) => {
                if let Some(installed) = installed {
                    let _ = installed.await;
                }
                Ok(self.ask(|daemon| daemon.finish_reload(config)).await?)
            }
            Err(error) => Err(self.ask(move |daemon| daemon.refuse_reload(&error)).await?),
        };
        tell_systemd(&[NotifyState::Ready]);
        Ok(outcome)
    }
}
