//! A state directory that is full, read-only or taken.

use std::fs;
use std::io::{self, ErrorKind, Read};
use std::path::PathBuf;

use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, unshare};

use super::*;

const DISK_BYTES: u64 = 16 << 20;

#[test]
fn a_full_or_read_only_directory_stops_the_start() -> Result {
    with_private_mounts(|bed| {
        let node = bed.host("map-server")?;
        let config = "roles = 'map-server'\nsite = [{ name = 'a', prefixes = '10.0.0.0/16', key = { secret = 's' } }]";
        node.write_config(config)?;
        let disk = Disk::mount(&node)?;
        let assert_refused = |cause: &str| {
            let log = refusal(&node)?;
            assert!(
                log.contains(&*disk.0.to_string_lossy()) && log.contains(cause),
                "{log}"
            );
            Result::<_>::Ok(())
        };

        disk.fill()?;
        assert_refused("No space left")?;
        disk.free()?;
        let mut daemon = Daemon::start(&node, config)?;
        let identity = daemon.show("status")?["xtr_id"].take();
        daemon.stop()?;

        disk.remount(MsFlags::MS_RDONLY)?;
        assert_refused("Read-only")?;
        disk.remount(MsFlags::empty())?;
        assert_eq!(
            Daemon::start(&node, config)?.show("status")?["xtr_id"],
            identity
        );
        Ok(())
    })
}

#[test]
fn moves_are_followed_on_a_full_disk_and_saved_once_it_has_room() -> Result {
    with_private_mounts(|bed| {
        let mut sites = TwoSites::start(bed, PUBLICATIONS_ONLY)?;
        let server = &mut sites.map_server;
        server.daemon.kill()?;
        let disk = Disk::mount(&server.node)?;
        server.daemon.restart()?;
        disk.fill()?;
        wait_until("a write to fail", || {
            disk.fill()?;
            Ok(counter(&server.daemon, "control/store-errors")? > 0)
        })?;
        server.daemon.wait_for_log("cannot save state")?;

        // Site a subscribes only now, when the Map-Server cannot write it down.
        wait_for_traffic(&sites.a, &sites.b)?;
        assert_move_is_followed(&sites, 2)?;

        disk.free()?;
        assert!(sites.map_server.daemon.stop()?.success());
        sites.map_server.daemon.restart()?;
        assert_move_is_followed(&sites, 22)
    })
}

#[test]
fn a_second_daemon_on_the_directory_is_refused_and_disturbs_nothing() -> Result {
    let bed = testbed!();
    let sites = TwoSites::start(&bed, Options::default())?;
    let flows = sites.a.flow_to(&sites.b)?;

    for node in [&sites.a.router, &sites.map_server.node] {
        let log = refusal(node)?;
        assert!(log.contains("in use by another waypost"), "{log}");
    }

    assert_lossless(flows)?;
    assert_move_is_followed(&sites, 2)
}

/// Runs the test on a thread whose mounts only it and its daemons see.
fn with_private_mounts(test: impl FnOnce(&Testbed) -> Result + Send + 'static) -> Result {
    let thread = std::thread::spawn(|| {
        require_root();
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(
            None::<&str>,
            "/",
            None::<&str>,
            MsFlags::MS_REC | MsFlags::MS_PRIVATE,
            None::<&str>,
        )?;
        test(&testbed!())
    });
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A small, empty file system on a node's state directory.
struct Disk(PathBuf);

impl Disk {
    fn mount(node: &Node) -> Result<Self> {
        let (path, options) = (node.state_dir(), format!("size={DISK_BYTES},mode=700"));
        fs::create_dir_all(&path)?;
        mount(
            Some("none"),
            &path,
            Some("tmpfs"),
            MsFlags::empty(),
            Some(&*options),
        )?;
        Ok(Self(path))
    }

    fn remount(&self, flags: MsFlags) -> Result {
        Ok(mount(
            None::<&str>,
            &self.0,
            None::<&str>,
            MsFlags::MS_REMOUNT | flags,
            None::<&str>,
        )?)
    }

    fn fill(&self) -> Result {
        let mut filler = fs::File::options()
            .create(true)
            .append(true)
            .open(self.0.join("filler"))?;
        let outcome = io::copy(&mut io::repeat(1).take(DISK_BYTES + 1), &mut filler);
        assert_eq!(
            outcome.map_err(|error| error.kind()),
            Err(ErrorKind::StorageFull)
        );
        Ok(())
    }

    fn free(&self) -> Result {
        Ok(fs::remove_file(self.0.join("filler"))?)
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = umount2(&self.0, MntFlags::MNT_DETACH);
    }
}
