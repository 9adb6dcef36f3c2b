//! Buffers for queued packets. They are used again, so steady traffic allocates nothing.

use crate::packet::ip::MAX_PACKET;
use crate::packet::virtio::VirtioHeader;

/// The capacities of the buffers. The last holds any frame or datagram.
const SIZES: [usize; 5] = [
    256,
    2 << 10,
    4 << 10,
    16 << 10,
    VirtioHeader::LENGTH + MAX_PACKET,
];
const LARGEST: usize = SIZES.len() - 1;

pub struct BufferPool {
    /// For each size. The last one returned is the first used again, while it is in the CPU's cache.
    free: [Vec<Vec<u8>>; SIZES.len()],
    free_bytes: usize,
    lent_bytes: usize,
    max_free_bytes: usize,
}

impl BufferPool {
    pub fn new(max_free_bytes: usize) -> Self {
        Self {
            free: Default::default(),
            free_bytes: 0,
            lent_bytes: 0,
            max_free_bytes,
        }
    }

    /// A buffer to read into. Only the pages that packets reach take up memory.
    pub fn read_buffer() -> Vec<u8> {
        Vec::with_capacity(SIZES[LARGEST])
    }

    /// The capacity of all the buffers that have not been given back.
    pub fn lent_bytes(&self) -> usize {
        self.lent_bytes
    }

    /// Takes what is in a read buffer. A large frame is not copied: the reader gets another buffer.
    pub fn keep(&mut self, read_buffer: &mut Vec<u8>) -> Vec<u8> {
        if read_buffer.len() <= SIZES[LARGEST - 1] {
            return self.copy(read_buffer);
        }
        std::mem::replace(read_buffer, self.lend(SIZES[LARGEST]))
    }

    pub fn copy(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut buffer = self.lend(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }

    pub fn give_back(&mut self, mut buffer: Vec<u8>) {
        let size = size_for(buffer.capacity());
        self.lent_bytes -= SIZES[size];
        if self.free_bytes + SIZES[size] <= self.max_free_bytes {
            self.free_bytes += SIZES[size];
            buffer.clear();
            self.free[size].push(buffer);
        }
    }

    fn lend(&mut self, length: usize) -> Vec<u8> {
        let size = size_for(length);
        self.lent_bytes += SIZES[size];
        let Some(buffer) = self.free[size].pop() else {
            // The traffic has changed, so buffers of the other sizes must not fill the pool.
            if self.free_bytes + SIZES[LARGEST] > self.max_free_bytes {
                (self.free, self.free_bytes) = Default::default();
            }
            return Vec::with_capacity(SIZES[size]);
        };
        self.free_bytes -= SIZES[size];
        buffer
    }
}

fn size_for(length: usize) -> usize {
    SIZES
        .iter()
        .position(|size| length <= *size)
        .unwrap_or(LARGEST)
}
