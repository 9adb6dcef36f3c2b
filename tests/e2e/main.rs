//! End-to-end tests: the real binary, TUN devices and sockets, in network namespaces.

#[macro_use(test)]
extern crate waypost_test_runner;

mod support;

mod admission;
mod border;
mod cli;
mod doctor;
mod faults;
mod floods;
mod forwarding;
mod host;
mod install;
mod interop;
mod kernel_path;
mod lab;
mod lig;
mod locator_paths;
mod marks;
mod mobility;
mod mtu;
mod multihoming;
mod nat;
mod offloads;
mod other_routers;
mod pubsub;
mod reload;
mod roles;
mod tenants;
mod testbed;
mod tutorial;
mod wire_format;

fn main() -> std::process::ExitCode {
    waypost_test_runner::main_with(&[kernel_path::REPEATED])
}
