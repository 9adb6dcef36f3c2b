//! End-to-end tests: the real binary, TUN devices and sockets, in network namespaces.

mod support;

mod testbed;
