//! command

pub mod effect;
