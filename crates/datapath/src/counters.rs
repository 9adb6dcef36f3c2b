//! What became of every packet.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

macro_rules! named_enum {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $text:literal, $meaning:literal;)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name {
            $(#[doc = $meaning] $variant,)*
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name in logs, tables and metrics.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $text,)* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

named_enum! {
    /// Something done to packets, other than dropping them.
    Traffic {
        EncapsulatedPackets = "encapsulated-packets", "LISP data packets sent";
        EncapsulatedBytes = "encapsulated-bytes", "Bytes of their inner packets";
        DecapsulatedPackets = "decapsulated-packets", "LISP data packets accepted";
        DecapsulatedBytes = "decapsulated-bytes", "Bytes of their inner packets";
        Reencapsulated = "reencapsulated-packets", "Decapsulated packets sent on to another locator";
        Native = "native-packets", "Packets handed back to the kernel to be routed without LISP";
        Held = "held-packets", "Packets that had to wait for a mapping";
        Fragmented = "fragmented-packets", "IPv4 packets fragmented to fit a path";
        UnexpectedEcn = "unexpected-ecn", "Packets whose inner and outer ECN fields no correct tunnel gives (RFC 6040)";
        IcmpSent = "icmp-errors", "ICMP errors sent to the source of a dropped packet";
    }
}

named_enum! {
    /// Why a packet was dropped.
    DropReason {
        Malformed = "malformed", "Not a well-formed LISP data packet or IP packet";
        Encrypted = "encrypted", "Encrypted by the sender (RFC 8061), which is not supported";
        NotUnicast = "not-unicast", "An inner address is not a routable unicast address";
        FromTenant = "from-tenant", "It came by a tenant's interface or out of a tunnel, not from the underlay";
        UnknownInstance = "unknown-instance", "The instance ID is not configured here";
        NotOurEid = "not-our-eid", "The inner destination is outside this site";
        SourceRefused = "source-refused", "The source is not one that this PETR or RTR serves";
        NotItr = "not-itr", "Routed into the tunnel on a router that is no ITR or PITR";
        Congestion = "congestion", "Marked CE on the way, but not ECN-capable (RFC 6040)";
        MapVersion = "map-version", "Its map-version is invalid or stale (RFC 9302)";
        TtlExpired = "ttl-expired", "No TTL was left to re-encapsulate it";
        NegativeMapping = "negative-mapping", "The mapping's action is to drop";
        NoLocator = "no-locator", "No locator of the mapping is usable from the uplinks";
        OwnLocator = "own-locator", "The mapping points here, but the destination is not ours";
        HostAway = "host-away", "The host has left, and is not known to be anywhere else";
        Unresolved = "unresolved", "No mapping came while it was held";
        HoldFull = "hold-full", "There was no room to hold it until its mapping came";
        TooBig = "too-big", "Larger than the path MTU, and not to be fragmented";
        SendFailed = "send-failed", "The kernel would not send it: no route, or a full queue";
        StandingQueue = "standing-queue", "Its flow kept arriving faster than it could be forwarded (RFC 8289)";
        DeviceQueue = "device-queue", "The TUN device's queue was full when the kernel routed it there";
        SocketQueue = "socket-queue", "The data port's queue was full, or the outer checksum was wrong";
        DeliveryFailed = "delivery-failed", "The kernel would not take it from the TUN device";
    }
}

/// Totals since the start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    traffic: [u64; Traffic::ALL.len()],
    drops: [u64; DropReason::ALL.len()],
}

impl Counters {
    pub fn count(&self, traffic: Traffic) -> u64 {
        self.traffic[traffic as usize]
    }

    pub fn dropped(&self, reason: DropReason) -> u64 {
        self.drops[reason as usize]
    }

    pub(crate) fn add_drops(&mut self, reason: DropReason, packets: u64) {
        self.drops[reason as usize] += packets;
    }

    pub fn traffic(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Traffic::ALL
            .iter()
            .map(|traffic| traffic.name())
            .zip(self.traffic)
    }

    pub fn drops(&self) -> impl Iterator<Item = (&'static str, u64)> {
        DropReason::ALL
            .iter()
            .map(|reason| reason.name())
            .zip(self.drops)
    }
}

/// One thread's counters. Only that thread writes them, so counting needs no locked
/// instruction, and the alignment keeps other threads' counters off its cache lines.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct ThreadCounters {
    traffic: [AtomicU64; Traffic::ALL.len()],
    drops: [AtomicU64; DropReason::ALL.len()],
}

impl ThreadCounters {
    pub fn count(&self, traffic: Traffic, amount: usize) {
        add(&self.traffic[traffic as usize], amount);
    }

    pub fn discard(&self, reason: DropReason, packets: usize) {
        add(&self.drops[reason as usize], packets);
    }

    pub fn add_to(&self, totals: &mut Counters) {
        let totals = totals.traffic.iter_mut().chain(&mut totals.drops);
        for (total, counter) in totals.zip(self.traffic.iter().chain(&self.drops)) {
            *total = total.wrapping_add(counter.load(Relaxed));
        }
    }
}

fn add(counter: &AtomicU64, amount: usize) {
    counter.store(counter.load(Relaxed).wrapping_add(amount as u64), Relaxed);
}
