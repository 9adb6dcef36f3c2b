//! The LISP control plane as state machines.
