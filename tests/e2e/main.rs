//! End-to-end tests: the real binary, TUN devices and sockets, in network namespaces.

mod support;

mod forwarding;
mod lab;
mod marks;
mod mobility;
mod mtu;
mod multihoming;
mod offloads;
mod roles;
mod testbed;
