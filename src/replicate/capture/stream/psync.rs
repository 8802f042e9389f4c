//! Talks to a master as a replica that wants no snapshot and vouches for nothing.

use std::time::Duration;

use bytes::BytesMut;

use super::master::{Master, Point};
use crate::backend::{self, Connection, Profile, Stream};
use crate::journal::SourceId;
use crate::replicate::capture::Shared;
use crate::replicate::capture::own::patience;
use crate::resp::Requests;
use crate::topology::Node;

/// Keeps the master from dropping the connection. With offset 0, `WAIT` does not count it.
pub const ACKNOWLEDGE_NOTHING: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$3\r\nACK\r\n$1\r\n0\r\n";

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Trouble {
    #[error("it refuses PSYNC ({0}); allow PSYNC and REPLCONF, or use `capture: proxy`")]
    Refused(String),
    #[error("{0}")]
    Passing(String),
}

impl From<String> for Trouble {
    fn from(cause: String) -> Self {
        Self::Passing(cause)
    }
}

/// For errors on the connection that asks for the stream.
fn trouble(error: backend::Error) -> Trouble {
    match error.code() {
        Some(b"ERR" | b"NOPERM") => Trouble::Refused(error.to_string()),
        _ => Trouble::Passing(error.to_string()),
    }
}

/// The name by which other proxies see that a holder is connected.
pub fn client_name(source: SourceId) -> String {
    format!("twinspan-capture-{source}")
}

/// No listening port is announced, so Sentinel can never reach or promote this replica.
async fn introduce(shared: &Shared, node: &Node) -> Result<Connection, Trouble> {
    let (profile, patience) = (
        Profile::of(node.login.clone()),
        patience(&shared.live.borrow()),
    );
    let opened = Connection::open(&node.endpoint, &profile, patience).await;
    let mut connection = opened.map_err(|error| error.to_string())?;
    let name = client_name(shared.journal.source());
    // Without a name, a takeover merely comes early.
    let _optional = connection.call(&["CLIENT", "SETNAME", &name]).await;
    let options = [
        "REPLCONF",
        "capa",
        "eof",
        "capa",
        "psync2",
        "rdb-filter-only",
        "",
    ];
    connection.call(&options).await.map_err(trouble)?;
    Ok(connection)
}

/// Makes a master that has no replica keep a backlog, by beginning a full sync and leaving.
pub async fn start_backlog(shared: &Shared, node: &Node) -> Result<Master, Trouble> {
    let (mut sender, mut receiver) = introduce(shared, node).await?.split();
    let full_sync = Requests::of(&["PSYNC", "?", "-1"]);
    sender.send(full_sync.bytes()).await.map_err(trouble)?;
    // A refusal comes at once. Consent can take `repl-diskless-sync-delay`, the backlog does not.
    let answer = tokio::time::timeout(Duration::from_millis(50), receiver.receive()).await;
    if let Ok(Ok(reply)) = answer
        && reply.is_error()
    {
        return Err(trouble(backend::Error::Refused(reply.to_owned())));
    }
    let master = Master::ask(&shared.own, node).await?;
    match master.oldest {
        Some(_) => Ok(master),
        None => Err(Trouble::Passing(
            "it keeps no replication backlog yet".to_owned(),
        )),
    }
}

/// The stream after `from`, and what has been read of it already.
pub async fn attach(
    shared: &Shared,
    node: &Node,
    master: &Master,
    from: &Point,
) -> Result<(Stream, BytesMut), Trouble> {
    let mut connection = introduce(shared, node).await?;
    let first_byte = (from.offset + 1).to_string();
    let reply = connection
        .call(&["PSYNC", &from.id, &first_byte])
        .await
        .map_err(trouble)?;
    if reply
        .view()
        .text()
        .and_then(|text| text.strip_prefix("CONTINUE "))
        != Some(&master.id)
    {
        return Err(Trouble::Passing(
            "its stream moved on while connecting".to_owned(),
        ));
    }
    Ok(connection.into_stream())
}
