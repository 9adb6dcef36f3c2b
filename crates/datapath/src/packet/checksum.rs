//! The Internet checksum (RFC 1071).

use crate::sys;

/// The sum of data whose checksum is right.
pub const VALID: u16 = 0xffff;

const LANES: usize = 16;
const BLOCK: usize = LANES * 4;

/// The one's complement sum of `bytes`, which are at most one IP packet.
#[inline]
pub fn sum(bytes: &[u8]) -> u16 {
    let (blocks, rest) = bytes.as_chunks::<BLOCK>();
    let mut total = match blocks.len() {
        0 => 0,
        _ => sys::with_wide_vectors(|| sum_blocks(blocks)),
    };
    let (words, tail) = rest.as_chunks::<4>();
    for word in words {
        total += u64::from(u32::from_le_bytes(*word));
    }
    for (index, byte) in tail.iter().enumerate() {
        total += u64::from(*byte) << (8 * index);
    }
    // The sum is the same in either byte order, but for a swap (RFC 1071 §2).
    fold(total).swap_bytes()
}

/// One's complement addition. Adding `!x` subtracts `x`.
pub fn add<const N: usize>(terms: [u16; N]) -> u16 {
    fold(terms.into_iter().map(u64::from).sum())
}

/// The checksum field for TCP or UDP data that has this sum. Zero means "none" to UDP, so it
/// is sent as its equal, all ones (RFC 768); the kernel does the same for TCP.
pub fn transport_field(sum: u16) -> u16 {
    if sum == VALID { VALID } else { !sum }
}

/// Written so that it compiles to three vector instructions for each load. A lane's wrapping
/// sum and the exact sum of its upper halves together give the exact sum of its lower halves.
#[inline(always)]
fn sum_blocks(blocks: &[[u8; BLOCK]]) -> u64 {
    let (mut whole, mut upper) = ([0u32; LANES], [0u32; LANES]);
    for block in blocks {
        for (lane, word) in block.as_chunks::<4>().0.iter().enumerate() {
            let word = u32::from_le_bytes(*word);
            whole[lane] = whole[lane].wrapping_add(word);
            upper[lane] += word >> 16;
        }
    }
    let halves = |lane: usize| upper[lane] + whole[lane].wrapping_sub(upper[lane] << 16);
    (0..LANES).map(|lane| u64::from(halves(lane))).sum()
}

fn fold(sum: u64) -> u16 {
    let (sum, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let sum = sum + u32::from(carry);
    let (sum, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
    sum + u16::from(carry)
}
