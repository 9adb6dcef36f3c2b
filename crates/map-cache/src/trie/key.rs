//! Addresses and prefixes of one family, as integers.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::{BitAnd, BitXor, Not};

/// Bits consumed by a branch. Copying a branch touches each child's reference count, so a wider
/// stride would trade update time for lookup time.
pub(super) const STRIDE: u8 = 4;

/// An IPv4 or IPv6 address.
pub(super) trait Bits:
    Copy + Ord + BitAnd<Output = Self> + BitXor<Output = Self> + Not<Output = Self>
{
    const WIDTH: u8;
    const ZERO: Self;

    /// Ones in the bits that follow the first `length`.
    fn host_mask(length: u8) -> Self;
    fn common_length(self, other: Self) -> u8;
    /// The `STRIDE` bits that follow the first `depth`.
    fn slot(self, depth: u8) -> usize;
    fn address(self) -> IpAddr;
}

macro_rules! impl_bits {
    ($integer:ty, $address:ty) => {
        impl Bits for $integer {
            const WIDTH: u8 = Self::BITS as u8;
            const ZERO: Self = 0;

            #[inline]
            fn host_mask(length: u8) -> Self {
                Self::MAX.unbounded_shr(length.into())
            }

            #[inline]
            fn common_length(self, other: Self) -> u8 {
                (self ^ other).leading_zeros() as u8
            }

            #[inline]
            fn slot(self, depth: u8) -> usize {
                (self << depth >> (Self::WIDTH - STRIDE)) as usize
            }

            #[inline]
            fn address(self) -> IpAddr {
                <$address>::from_bits(self).into()
            }
        }
    };
}

impl_bits!(u32, Ipv4Addr);
impl_bits!(u128, Ipv6Addr);

/// A prefix with its host bits clear. In this order it is followed at once by all inside it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Key<B> {
    pub bits: B,
    pub length: u8,
}

impl<B: Bits> Key<B> {
    pub const FIRST: Self = Self {
        bits: B::ZERO,
        length: 0,
    };

    pub fn new(bits: B, length: u8) -> Self {
        Self {
            bits: bits & !B::host_mask(length),
            length,
        }
    }

    #[inline]
    pub fn covers(self, other: Self) -> bool {
        self.length <= other.length && self.bits ^ other.bits <= B::host_mask(self.length)
    }

    /// The length of the longest prefix that covers both.
    pub fn common_length(self, other: Self) -> u8 {
        self.bits
            .common_length(other.bits)
            .min(self.length)
            .min(other.length)
    }

    /// A bound for searches: no key sorts between this one and its successor.
    pub fn successor(self) -> Self {
        Self {
            length: self.length + 1,
            ..self
        }
    }
}
