//! Starts programs that cannot outlive their testbed.
//!
//! The kernel sends the parent-death signal when the *thread* that forked a child ends, so one
//! thread, which lives as long as the testbed, does all the forking.

use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::mpsc::{Sender, channel};
use std::thread;

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns};
use nix::sys::{prctl, signal::Signal};
use nix::unistd::{getpid, getppid};

type Job = Box<dyn FnOnce() + Send>;

pub(crate) struct Spawner(Sender<Job>);

impl Spawner {
    pub fn new() -> Self {
        let (jobs, queue) = channel::<Job>();
        thread::spawn(move || queue.into_iter().for_each(|job| job()));
        Self(jobs)
    }

    pub fn spawn(&self, namespace: BorrowedFd, mut command: Command) -> io::Result<Child> {
        die_with_parent(&mut command);
        let namespace = namespace.try_clone_to_owned()?;
        let (done, outcome) = channel();
        let job = move || {
            let entered = setns(namespace, CloneFlags::CLONE_NEWNET).map_err(io::Error::from);
            let _ = done.send(entered.and_then(|()| command.spawn()));
        };
        let _ = self.0.send(Box::new(job));
        outcome.recv().map_err(io::Error::other)?
    }
}

#[expect(unsafe_code, reason = "std has no safe way to set this signal")]
fn die_with_parent(command: &mut Command) {
    let parent = getpid();
    let arm = move || {
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        // The parent may have been killed before the signal was set.
        if getppid() != parent {
            return Err(Errno::ESRCH.into());
        }
        Ok(())
    };
    // SAFETY: between fork and exec the closure makes two async-signal-safe system calls; it
    // neither allocates nor takes a lock.
    unsafe { command.pre_exec(arm) };
}
