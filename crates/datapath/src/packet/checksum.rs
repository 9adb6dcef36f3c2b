//! The Internet checksum (RFC 1071).

use crate::sys;

/// The sum of data whose checksum is right.
pub const VALID: u16 = 0xffff;

/// The one's complement sum of `bytes`, which are at most one IP packet.
pub fn sum(bytes: &[u8]) -> u16 {
    let (words, tail) = bytes.as_chunks();
    finish(
        sys::with_wide_vectors(|| sum_words(words.iter().copied())),
        tail,
    )
}

/// The same for headers, which are too short to repay setting up vectors.
#[inline(always)]
pub fn sum_header(bytes: &[u8]) -> u16 {
    let (words, tail) = bytes.as_chunks();
    let total: u128 = words
        .iter()
        .map(|word| u128::from(u64::from_le_bytes(*word)))
        .sum();
    let halves = (total as u64 >> 32) + u64::from(total as u32);
    finish(halves + (total >> 64) as u64, tail)
}

/// Copies `bytes` to a slice of the same length, and sums them in the same pass.
#[inline]
pub fn copy(bytes: &[u8], target: &mut [u8]) -> u16 {
    let ((words, tail), (slots, end)) = (bytes.as_chunks(), target.as_chunks_mut());
    let total = sys::with_wide_vectors(move || {
        sum_words(words.iter().zip(slots).map(|(word, slot)| {
            *slot = *word;
            *word
        }))
    });
    end.copy_from_slice(tail);
    finish(total, tail)
}

/// One's complement addition. Adding `!x` subtracts `x`.
#[inline]
pub fn add<const N: usize>(terms: [u16; N]) -> u16 {
    fold(terms.into_iter().map(u64::from).sum())
}

/// The checksum field for TCP or UDP data that has this sum. Zero means "none" to UDP, so it
/// is sent as its equal, all ones (RFC 768); the kernel does the same for TCP.
pub fn transport_field(sum: u16) -> u16 {
    if sum == VALID { VALID } else { !sum }
}

/// A loop without carries, which compiles to three vector instructions for each load. The
/// wrapping sum and the exact sum of the upper halves give the exact sum of the lower halves.
#[inline(always)]
fn sum_words(words: impl Iterator<Item = [u8; 8]>) -> u64 {
    let (mut whole, mut upper) = (0u64, 0u64);
    for word in words.map(u64::from_le_bytes) {
        whole = whole.wrapping_add(word);
        upper += word >> 32;
    }
    upper + whole.wrapping_sub(upper << 32)
}

#[inline(always)]
fn finish(mut total: u64, mut tail: &[u8]) -> u16 {
    if let Some((word, rest)) = tail.split_first_chunk() {
        (total, tail) = (total + u64::from(u32::from_le_bytes(*word)), rest);
    }
    for (index, byte) in tail.iter().enumerate() {
        total += u64::from(*byte) << (8 * index);
    }
    // The sum is the same in either byte order, but for a swap (RFC 1071 §2).
    fold(total).swap_bytes()
}

#[inline]
fn fold(sum: u64) -> u16 {
    let (sum, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let sum = sum + u32::from(carry);
    let (sum, carry) = (sum as u16).overflowing_add((sum >> 16) as u16);
    sum + u16::from(carry)
}
