//! Tests that run the real binary. They are one program, because linking is slow.

#[allow(dead_code)]
mod binary;
mod usage;
