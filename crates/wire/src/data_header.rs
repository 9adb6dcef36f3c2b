//! The eight bytes between the outer UDP header and the inner packet (RFC 9300 §5.3).

use crate::InstanceId;
use crate::header::{bit, flag};

const NONCE_PRESENT: u32 = bit(0);
const LOCATOR_STATUS_ENABLED: u32 = bit(1);
const ECHO_REQUEST: u32 = bit(2);
const MAP_VERSION_PRESENT: u32 = bit(3);
const INSTANCE_PRESENT: u32 = bit(4);
const NEXT_PROTOCOL_PRESENT: u32 = bit(5);
const KEY_ID: u32 = bit(6) | bit(7);

const NONCE_MASK: u32 = 0xff_ffff;
const VERSION_MASK: u32 = 0xfff;
/// A nonce and map-versions share their 24 bits, so setting either clears all of this.
const NONCE_OR_VERSIONS: u32 = NONCE_PRESENT | ECHO_REQUEST | MAP_VERSION_PRESENT | NONCE_MASK;

/// The LISP data header. The default has no flag set; the `with_` methods work in any order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct DataHeader {
    first: u32,
    second: u32,
}

impl DataHeader {
    pub const LEN: usize = 8;

    #[inline]
    pub fn from_bytes(bytes: [u8; Self::LEN]) -> Self {
        let both = u64::from_be_bytes(bytes);
        Self {
            first: (both >> 32) as u32,
            second: both as u32,
        }
    }

    #[inline]
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        (u64::from(self.first) << 32 | u64::from(self.second)).to_be_bytes()
    }

    #[inline]
    pub fn nonce(self) -> Option<u32> {
        self.has(NONCE_PRESENT).then_some(self.first & NONCE_MASK)
    }

    /// Whether the sender asks for its nonce to be echoed. The E bit means nothing without one.
    #[inline]
    pub fn requests_echo(self) -> bool {
        self.has(NONCE_PRESENT) && self.has(ECHO_REQUEST)
    }

    /// The source and destination map-versions. If N is set as well, the field is a nonce.
    #[inline]
    pub fn map_versions(self) -> Option<(u16, u16)> {
        let version = |shift: u32| (self.first >> shift & VERSION_MASK) as u16;
        (self.has(MAP_VERSION_PRESENT) && !self.has(NONCE_PRESENT))
            .then(|| (version(12), version(0)))
    }

    /// Whether this is a VXLAN-GPE header, which has the same layout. It sets a flag that RFC 9300
    /// reserves.
    #[inline]
    pub fn is_vxlan_gpe(self) -> bool {
        self.has(NEXT_PROTOCOL_PRESENT)
    }

    /// Instance 0 if the I bit is clear.
    #[inline]
    pub fn instance(self) -> InstanceId {
        InstanceId(flag(self.has(INSTANCE_PRESENT), self.second >> 8))
    }

    /// The locator-status bits: 8 of them beside an instance ID, otherwise 32.
    #[inline]
    pub fn locator_status(self) -> Option<u32> {
        self.has(LOCATOR_STATUS_ENABLED)
            .then_some(self.second & self.locator_status_mask())
    }

    /// The positions that this header has room to report on.
    #[inline]
    pub fn locator_status_mask(self) -> u32 {
        if self.has(INSTANCE_PRESENT) {
            0xff
        } else {
            u32::MAX
        }
    }

    /// Whether the KK bits announce an encrypted payload (RFC 8061).
    #[inline]
    pub fn is_encrypted(self) -> bool {
        self.has(KEY_ID)
    }

    /// Carries the low 24 bits of `nonce`, in place of any map-versions.
    #[inline]
    #[must_use]
    pub fn with_nonce(self, nonce: u32, request_echo: bool) -> Self {
        let field = NONCE_PRESENT | flag(request_echo, ECHO_REQUEST) | nonce & NONCE_MASK;
        Self {
            first: self.first & !NONCE_OR_VERSIONS | field,
            ..self
        }
    }

    /// Carries two 12-bit map-versions, in place of any nonce.
    #[inline]
    #[must_use]
    pub fn with_map_versions(self, source: u16, destination: u16) -> Self {
        let versions =
            (u32::from(source) & VERSION_MASK) << 12 | u32::from(destination) & VERSION_MASK;
        Self {
            first: self.first & !NONCE_OR_VERSIONS | MAP_VERSION_PRESENT | versions,
            ..self
        }
    }

    /// Carries the low 24 bits of `instance`. Instance 0 is sent with the I bit clear.
    #[inline]
    #[must_use]
    pub fn with_instance(self, instance: InstanceId) -> Self {
        let header = Self {
            first: self.first & !INSTANCE_PRESENT | flag(instance.0 != 0, INSTANCE_PRESENT),
            second: instance.0 << 8,
        };
        self.locator_status()
            .map_or(header, |bits| header.with_locator_status(bits))
    }

    #[inline]
    #[must_use]
    pub fn with_locator_status(self, bits: u32) -> Self {
        let mask = self.locator_status_mask();
        Self {
            first: self.first | LOCATOR_STATUS_ENABLED,
            second: self.second & !mask | bits & mask,
        }
    }

    #[inline]
    fn has(self, flag: u32) -> bool {
        self.first & flag != 0
    }
}
