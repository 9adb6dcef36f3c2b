//! The real state machines, joined by a simulated network with a virtual clock.

mod configured;
mod delegation;
mod flows;
mod lisp_sec;
mod network;
mod plain;
mod policy;
mod races;
mod scopes;
mod simulation;
mod world;
