//! How a forwarding thread shares its core.

use std::time::Duration;

use crate::sys;

/// About one short burst's time, and the least that Linux grants.
const SHORT: Duration = Duration::from_micros(100);

/// It belongs to the thread that uses it.
#[derive(Default)]
pub struct TimeSlice {
    wants_short: bool,
    is_short: bool,
}

impl TimeSlice {
    /// A short slice gets the thread a core sooner after it wakes.
    pub fn set_short(&mut self, short: bool) {
        if std::mem::replace(&mut self.wants_short, short) != short {
            // Zero stands for the kernel's own choice.
            let slice = if short { SHORT } else { Duration::ZERO };
            self.is_short = sys::set_time_slice(slice).is_ok_and(|granted| granted && short);
        }
    }

    /// Linux ends a slice only at a clock tick, milliseconds later. The thread that we have just
    /// woken with a packet would wait that long for this core. With a long slice, yielding would
    /// give away most of our share of the CPU.
    pub fn yield_if_short(&self) {
        if self.is_short {
            std::thread::yield_now();
        }
    }
}
