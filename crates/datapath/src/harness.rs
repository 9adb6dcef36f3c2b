//! Forwarding without a kernel.
