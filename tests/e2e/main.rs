//! End-to-end tests: the real binary, TUN devices and sockets, in network namespaces.

mod support;

mod lab;
mod mobility;
mod multihoming;
mod testbed;
