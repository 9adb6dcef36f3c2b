//! LISP messages as bytes and as values.
