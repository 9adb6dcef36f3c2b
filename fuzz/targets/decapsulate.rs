//! Any payload on the data port. The harness checks what comes out.

#![no_main]

libfuzzer_sys::fuzz_target!(|payload: &[u8]| waypost_datapath::harness::decapsulate(payload));
