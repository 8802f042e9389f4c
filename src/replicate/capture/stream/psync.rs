//! Talks to a master as a replica that wants no snapshot and vouches for nothing.

use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};

use super::master::{Master, Point};
use crate::backend::Patience;
use crate::backend::{self, Connection, Profile, Stream};
use crate::journal::SourceId;
use crate::replicate::capture::Shared;
use crate::resp::{Reply, Requests};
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
        Patience::of(&shared.live.borrow()),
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
    let (mut stream, mut unread) = introduce(shared, node).await?.into_stream();
    let request = Requests::of(&["PSYNC", &from.id, &(from.offset + 1).to_string()]);
    let silence = Patience::of(&shared.live.borrow()).silence;
    let exchange = async {
        stream.write_all(request.bytes()).await?;
        stream.flush().await?;
        read_consent(&mut stream, &mut unread, &from.id).await
    };
    let answer = tokio::time::timeout(silence, exchange).await;
    let continued = answer.unwrap_or(Err(backend::Error::Timeout(silence)));
    if continued.map_err(trouble)?.as_ref() != Some(&master.id) {
        return Err(Trouble::Passing(
            "its stream moved on while connecting".to_owned(),
        ));
    }
    Ok((stream, unread))
}

/// The replication id under which the master continues the stream `asked`, if it does.
///
/// The answer is not always RESP: a master that has decided on a snapshot sends a bare newline each
/// second until that begins, which is not worth waiting for.
async fn read_consent(
    input: &mut (impl AsyncRead + Unpin),
    unread: &mut BytesMut,
    asked: &str,
) -> Result<Option<String>, backend::Error> {
    let length = loop {
        if let Some(newline) = memchr::memchr(b'\n', unread) {
            break newline + 1;
        } else if input.read_buf(unread).await? == 0 {
            return Err(backend::Error::Closed);
        }
    };
    let line = Reply::new(&unread[..length]).to_owned();
    unread.advance(length);
    match line.view().text() {
        _ if line.view().is_error() => Err(backend::Error::Refused(line)),
        Some("CONTINUE") => Ok(Some(asked.to_owned())),
        text => Ok(text.and_then(|text| Some(text.strip_prefix("CONTINUE ")?.to_owned()))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The id and the start of the stream. Reading past `sent` is an error.
    async fn answer(sent: &str) -> Result<(Option<String>, BytesMut), Trouble> {
        let (head, tail) = sent.as_bytes().split_at(1);
        let (mut input, mut unread) = (
            AsyncReadExt::chain(head, tail),
            BytesMut::with_capacity(100),
        );
        let id = read_consent(&mut input, &mut unread, "old").await;
        Ok((id.map_err(trouble)?, unread))
    }

    #[tokio::test]
    async fn consent_names_the_stream_or_leaves_it_the_same() {
        for (sent, id) in [("+CONTINUE new\r\n*1", "new"), ("+CONTINUE\r\n*1", "old")] {
            assert_eq!(answer(sent).await, Ok((Some(id.into()), "*1".into())));
        }
    }

    #[tokio::test]
    async fn a_snapshot_is_not_waited_for() {
        for sent in ["\n", "+FULLRESYNC new 5\r\n"] {
            assert_eq!(answer(sent).await.unwrap().0, None);
        }
    }

    #[tokio::test]
    async fn only_a_lasting_error_is_a_refusal() {
        for sent in ["-NOMASTERLINK Can't SYNC\r\n", "-LOADING now\r\n", "+CONT"] {
            assert!(matches!(answer(sent).await, Err(Trouble::Passing(_))));
        }
        for sent in ["-NOPERM no\r\n", "-ERR unknown command\r\n"] {
            assert!(matches!(answer(sent).await, Err(Trouble::Refused(_))));
        }
    }
}
