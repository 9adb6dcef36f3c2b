//! A buffer that is allocated once, and takes up memory only as far as it has been used.

use std::ops::Range;

pub struct LazyBuffer(Vec<u8>);

impl LazyBuffer {
    pub fn new(capacity: usize) -> Self {
        Self(Vec::with_capacity(capacity))
    }

    /// `range` has to lie within the capacity, or the call allocates.
    #[inline]
    pub fn at(&mut self, range: Range<usize>) -> &mut [u8] {
        if self.0.len() < range.end {
            self.0.resize(range.end, 0);
        }
        &mut self.0[range]
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }
}
