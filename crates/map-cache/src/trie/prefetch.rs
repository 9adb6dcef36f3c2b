//! Starting to load memory before it is needed.

const CACHE_LINE: usize = 64;

/// Has the CPU start to load `value` into its cache, without waiting for it.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    prefetch_slice(std::slice::from_ref(value), 1);
}

/// The same for up to `most` values. It takes the same steps whatever the slice's length, since a
/// mispredicted loop costs more than asking for the last cache line several times.
#[inline(always)]
pub fn prefetch_slice<T>(values: &[T], most: usize) {
    let (start, last) = (
        values.as_ptr().cast::<i8>(),
        size_of_val(values).saturating_sub(1),
    );
    for line in 0..=(most * size_of::<T>()).div_ceil(CACHE_LINE) {
        prefetch_line(start.wrapping_add(last.min(line * CACHE_LINE)));
    }
}

#[allow(unsafe_code, unused_variables)]
#[inline(always)]
fn prefetch_line(address: *const i8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 CPU has this instruction, which accepts any address and changes nothing.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: every AArch64 CPU has this instruction, which accepts any address and changes nothing.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags));
    }
}
