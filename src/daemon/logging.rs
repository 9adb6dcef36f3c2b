//! The log: rate-limited, and written by a thread so that a stuck reader holds nothing up.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::{Layer, Registry, fmt, reload};
use waypost_config::ProcessSettings;

/// Each kind of line is written this often in a period, at most.
const BURST: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);
const MAX_QUEUED: usize = 256;
/// How long the last lines may take.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// Dropping it waits for the lines that are queued.
pub struct Log {
    queue: Arc<Queue>,
    level: reload::Handle<LevelFilter, Registry>,
}

struct Queue {
    entries: SyncSender<LogItem>,
    suppressed: AtomicU64,
}

enum LogItem {
    Line(Vec<u8>),
    /// Lines are being left out, so a note of how many is due in a while.
    Suppressing,
    /// Dropped when all before it is written.
    Flush(SyncSender<()>),
}

struct RateLimit {
    queue: Arc<Queue>,
    /// By place in the source: when its period began, and its lines since.
    periods: Mutex<HashMap<Identifier, (Instant, u32)>>,
}

impl Log {
    pub fn start(settings: &ProcessSettings) -> io::Result<Self> {
        let (entries, queued) = mpsc::sync_channel(MAX_QUEUED);
        let queue = Arc::new(Queue {
            entries,
            suppressed: AtomicU64::new(0),
        });
        let (filter, level) = reload::Layer::new(settings.log_level);
        let limit = RateLimit {
            queue: Arc::clone(&queue),
            periods: Mutex::default(),
        };
        let lines = fmt::layer()
            .with_target(false)
            .with_writer(Arc::clone(&queue));
        let lines = match settings.log_json {
            true => lines.json().flatten_event(true).boxed(),
            false => lines.with_ansi(io::stderr().is_terminal()).boxed(),
        };
        let subscriber = Registry::default().with(filter).with(lines).with(limit);
        tracing::subscriber::set_global_default(subscriber).map_err(io::Error::other)?;
        let shared = Arc::clone(&queue);
        thread::Builder::new()
            .name("log".into())
            .spawn(move || write_out(&queued, &shared))?;
        Ok(Self { queue, level })
    }

    pub fn set_level(&self, level: LevelFilter) {
        // Fails only once the subscriber is gone, and a global one never goes.
        let _ = self.level.reload(level);
    }

    pub fn suppressed(&self) -> u64 {
        self.queue.suppressed.load(Relaxed)
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        let (flush, flushed) = mpsc::sync_channel(0);
        if self.queue.entries.try_send(LogItem::Flush(flush)).is_ok() {
            let _ = flushed.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}

impl<S: Subscriber> Layer<S> for RateLimit {
    fn event_enabled(&self, event: &Event, _: Context<S>) -> bool {
        let now = Instant::now();
        let mut periods = self.periods.lock().unwrap_or_else(PoisonError::into_inner);
        let (began, lines) = periods
            .entry(event.metadata().callsite())
            .or_insert((now, 0));
        if now - *began >= PERIOD {
            (*began, *lines) = (now, 0);
        }
        *lines = lines.saturating_add(1);
        if *lines > BURST {
            self.queue.suppressed.fetch_add(1, Relaxed);
        }
        if *lines == BURST + 1 {
            let _ = self.queue.entries.try_send(LogItem::Suppressing);
        }
        *lines <= BURST
    }
}

/// The formatter hands over each line in one piece.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.entries.try_send(LogItem::Line(line.into())).is_err() {
            self.suppressed.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_out(queued: &Receiver<LogItem>, queue: &Queue) {
    let (mut noted, mut note_due) = (0, None::<Instant>);
    loop {
        let wait = note_due.map_or(Duration::MAX, |due| {
            due.saturating_duration_since(Instant::now())
        });
        match queued.recv_timeout(wait) {
            Ok(LogItem::Line(line)) => drop(io::stderr().write_all(&line)),
            Ok(LogItem::Flush(waiter)) => drop(waiter),
            Ok(LogItem::Suppressing) | Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        let suppressed = queue.suppressed.load(Relaxed);
        if note_due.take_if(|due| *due <= Instant::now()).is_some() {
            tracing::warn!(
                lines = suppressed - noted,
                "left repeated lines out of the log"
            );
            noted = suppressed;
        } else if suppressed > noted {
            note_due.get_or_insert_with(|| Instant::now() + PERIOD);
        }
    }
}
