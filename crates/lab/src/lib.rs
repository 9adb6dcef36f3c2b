//! Namespace testbeds and convergence measurement.
