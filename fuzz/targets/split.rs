//! Any read from the TUN device, cut into packets. The harness checks what comes out.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| waypost_datapath::harness::split(bytes));
