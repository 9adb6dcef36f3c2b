//! Any run of packets, merged for the TUN device. The harness checks what comes out.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| waypost_datapath::harness::merge(bytes));
