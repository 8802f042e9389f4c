//! command/effect
