//! The system calls and CPU features that the standard library and socket2 do not offer.
//! Every `unsafe` block of the datapath is here, behind functions that are safe to call.

mod batch;

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use libc::{c_int, c_uint};

pub use batch::{Ancillary, Datagram, Message, Receiver, Sender};

/// Runs `work` compiled for AVX2, if this CPU has it.
#[inline(always)]
pub fn with_wide_vectors<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        // SAFETY: the CPU was just found to have the one feature that the function needs.
        return unsafe { with_avx2(work) };
    }
    work()
}

/// Replaces the contents of `buffer` with one read, of at most its capacity.
pub fn read(descriptor: &impl AsRawFd, buffer: &mut Vec<u8>) -> io::Result<()> {
    let (pointer, capacity) = (buffer.as_mut_ptr().cast(), buffer.capacity());
    // SAFETY: the kernel writes at most `capacity` bytes at `pointer`, which are `buffer`'s.
    let length = check(unsafe { libc::read(descriptor.as_raw_fd(), pointer, capacity) } as c_int)?;
    // SAFETY: the kernel has written this many. A TUN device may report more than it had room for.
    unsafe { buffer.set_len(length.min(capacity)) };
    Ok(())
}

/// Asks the scheduler to run this thread in short turns, and so sooner after it wakes. Its share of
/// the CPU, its policy and its nice value stay as they are. Returns whether the kernel did so,
/// which takes Linux 6.12.
pub fn set_time_slice(slice: Duration) -> io::Result<bool> {
    let mut attributes = scheduling_attributes()?;
    if attributes.sched_policy != libc::SCHED_OTHER as u32 {
        return Ok(false);
    }
    attributes.sched_runtime = slice.as_nanos() as u64;
    // SAFETY: the kernel reads as many bytes as it has just stated in `attributes`, and no more.
    let result = unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) };
    check(result as c_int)?;
    Ok(scheduling_attributes()?.sched_runtime == attributes.sched_runtime)
}

fn scheduling_attributes() -> io::Result<libc::sched_attr> {
    // SAFETY: `sched_attr` holds only integers, for which zero is a value.
    let mut attributes: libc::sched_attr = unsafe { std::mem::zeroed() };
    let size = size_of_val(&attributes);
    // SAFETY: the kernel writes at most `size` bytes, which are those of `attributes`.
    let result = unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size, 0) };
    check(result as c_int).map(|_| attributes)
}

pub fn set_option(
    socket: &impl AsRawFd,
    level: c_int,
    name: c_int,
    value: c_int,
) -> io::Result<()> {
    let (pointer, length) = (
        (&raw const value).cast(),
        size_of::<c_int>() as libc::socklen_t,
    );
    // SAFETY: the kernel reads `length` bytes at `pointer`, which are those of `value`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, length) }).map(drop)
}

/// Reads an option that is `N` integers, or starts with them.
pub fn option<const N: usize>(
    socket: &impl AsRawFd,
    level: c_int,
    name: c_int,
) -> io::Result<[u32; N]> {
    let mut values = [0; N];
    let (pointer, mut length) = (
        values.as_mut_ptr().cast(),
        size_of_val(&values) as libc::socklen_t,
    );
    // SAFETY: the kernel writes at most `length` bytes at `pointer`, which are those of `values`.
    check(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, pointer, &mut length) })?;
    Ok(values)
}

pub fn interface_exists(name: &str) -> bool {
    // SAFETY: the function reads up to the NUL that a `CString` ends with.
    CString::new(name).is_ok_and(|name| unsafe { libc::if_nametoindex(name.as_ptr()) } != 0)
}

/// Tells a TUN device which `TUN_F_*` work it may leave to us.
pub fn set_tun_offloads(tun: &impl AsRawFd, flags: c_uint) -> io::Result<()> {
    let flags = libc::c_ulong::from(flags);
    // SAFETY: this request takes its argument by value and touches none of our memory.
    check(unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETOFFLOAD, flags) }).map(drop)
}

/// Stops the kernel from steering packets to a TUN queue. It can still be written to.
pub fn detach_tun_queue(queue: &impl AsRawFd) -> io::Result<()> {
    // SAFETY: `ifreq` holds only integers and raw pointers, for which zero is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_ifru.ifru_flags = libc::IFF_DETACH_QUEUE as libc::c_short;
    // SAFETY: this request reads one `ifreq`, and `request` is one.
    check(unsafe { libc::ioctl(queue.as_raw_fd(), libc::TUNSETQUEUE, &request) }).map(drop)
}

/// Descriptors to wait on. Unlike epoll, `poll` costs the kernel nothing per packet while the
/// thread is awake.
pub struct PollSet(Vec<libc::pollfd>);

impl PollSet {
    pub fn new(descriptors: impl Iterator<Item = RawFd>) -> Self {
        Self(
            descriptors
                .map(|fd| libc::pollfd {
                    fd,
                    events: libc::POLLIN,
                    revents: 0,
                })
                .collect(),
        )
    }

    /// A signal may end the wait early, with nothing ready.
    pub fn wait(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let timeout = timeout.map_or(-1, |timeout| timeout.as_millis() as c_int);
        let count = self.0.len() as libc::nfds_t;
        // SAFETY: the kernel reads and writes `count` entries, which is all that the vector has.
        match check(unsafe { libc::poll(self.0.as_mut_ptr(), count, timeout) }) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(()),
        }
    }

    /// Whether a read would yield data or an error.
    pub fn is_ready(&self, index: usize) -> bool {
        self.0[index].revents != 0
    }
}

fn check(result: c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
