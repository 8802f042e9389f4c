//! Connections to one server.
//!
//! A [`Connection`] is for Twinspan's own commands: send, then await the reply. A [`Pipeline`]
//! carries the batches of many clients at once. Neither reconnects: each is the life of one socket,
//! so a late reply can never be taken for the answer to a newer command.

mod batch;
mod connection;
mod driver;
mod endpoint;
mod error;
mod frame_reader;
mod pipeline;
mod profile;

pub use batch::{Batch, Failure, Outcome, Witness};
pub use connection::{Connection, Patience, Receiver, Sender};
pub use endpoint::{Endpoint, Stream, tune};
pub use error::Error;
pub use frame_reader::poll_fill;
pub use pipeline::{Pipeline, PipelineOptions, PushSink};
pub use profile::{Credentials, Profile};
