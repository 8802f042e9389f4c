//! The decisions: which keys are suspects, and which copy of one wins. No sockets and no clocks.
//!
//! Trail entries go into a [`Window`], which finds concurrent writes. What speaks against a key
//! gathers as [`Evidence`] among the [`Suspects`], and [`decide`] turns that into a [`Verdict`].

mod evidence;
#[cfg(test)]
mod simulation;
mod suspects;
#[cfg(test)]
mod tests;
mod verdict;
mod window;

pub use evidence::{Evidence, Link, Pin, Span};
pub use suspects::{Suspect, Suspects};
pub use verdict::{Action, Loss, Side, Verdict, decide};
pub use window::Window;
