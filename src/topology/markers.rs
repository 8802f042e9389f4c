//! What proxies and `twinspan switchover` tell each other through Redis: a few keys in database 0,
//! and the names of their connections. Values are words separated by spaces, the first of which
//! is the format's version. The keys share a hash tag, so one `MGET` reads them in a Cluster too.

use std::fmt;

use crate::resp::{Reply, key_slot};

pub const EPOCH_KEY: &str = "__twinspan:{primary}:epoch";
pub const HOLD_KEY: &str = "__twinspan:{primary}:hold";
pub const VERSION: &str = "1";

/// Kept in `dc` and copied to the other DCs. Where only the copies are left, `dc` lost its data.
pub fn intact_key(dc: &str) -> String {
    format!("__twinspan:{{primary}}:intact:{dc}")
}

pub fn slot() -> u16 {
    key_slot(EPOCH_KEY.as_bytes())
}

/// `1 <number> <dc>`: a switchover made `dc` the primary. The highest number is in force.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch {
    /// At least the Unix time in milliseconds, so that it also outranks the epochs of servers that
    /// a forced switchover could not reach.
    pub number: u64,
    pub dc: String,
}

impl Epoch {
    pub fn parse(text: &str) -> Option<Epoch> {
        let (number, dc) = number_and_dc(text)?;
        Some(Epoch { number, dc })
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{VERSION} {} {}", self.number, self.dc)
    }
}

/// `1 <token> <dc>`: hold back writes until `to` is the primary or the key expires. A proxy that
/// has done so, and has delivered what it had, shows the token in its [`Presence`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hold {
    pub token: u64,
    pub to: String,
}

impl Hold {
    fn parse(text: &str) -> Option<Hold> {
        let (token, to) = number_and_dc(text)?;
        Some(Hold { token, to })
    }
}

impl fmt::Display for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{VERSION} {} {}", self.token, self.to)
    }
}

fn number_and_dc(text: &str) -> Option<(u64, String)> {
    let (number, dc) = text
        .strip_prefix(VERSION)?
        .strip_prefix(' ')?
        .split_once(' ')?;
    Some((number.parse().ok()?, dc.into()))
}

/// The keys as one server has them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Markers {
    pub epoch: Option<Epoch>,
    pub hold: Option<Hold>,
    /// The DC whose [`intact_key`] was asked for, and whether it was there.
    pub home: String,
    pub intact: bool,
    /// The epoch is in a format that this version does not know.
    pub unreadable: bool,
}

impl Markers {
    pub fn request(home: &str) -> [String; 4] {
        [
            "MGET".into(),
            EPOCH_KEY.into(),
            HOLD_KEY.into(),
            intact_key(home),
        ]
    }

    pub fn parse(reply: Reply<'_>, home: &str) -> Option<Markers> {
        let (epoch, hold, intact) = (reply.item(0)?, reply.item(1)?, reply.item(2)?);
        let parsed = epoch.text().and_then(Epoch::parse);
        Some(Markers {
            unreadable: parsed.is_none() && !epoch.is_nil(),
            epoch: parsed,
            hold: hold.text().and_then(Hold::parse),
            home: home.into(),
            intact: !intact.is_nil(),
        })
    }
}

/// A running proxy, as `CLIENT LIST` shows it: its probes are named
/// `twinspan-proxy/1/<id>/<local dc>/<primary_dc>/<token>`, the last two possibly empty. A name
/// needs no expiry, works on replicas, and adds nothing to the data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Presence {
    pub id: u64,
    pub dc: String,
    pub primary_dc: Option<String>,
    /// The token of the [`Hold`] that it has obeyed.
    pub held: Option<u64>,
}

impl Presence {
    pub fn parse(name: &str) -> Option<Presence> {
        let parts: Vec<&str> = name.split('/').collect();
        let ["twinspan-proxy", VERSION, id, dc, primary_dc, held] = parts[..] else {
            return None;
        };
        Some(Presence {
            id: u64::from_str_radix(id, 16).ok()?,
            dc: dc.into(),
            primary_dc: (!primary_dc.is_empty()).then(|| primary_dc.into()),
            held: held.parse().ok(),
        })
    }
}

impl fmt::Display for Presence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let primary_dc = self.primary_dc.as_deref().unwrap_or_default();
        write!(
            f,
            "twinspan-proxy/{VERSION}/{:x}/{}/{primary_dc}/",
            self.id, self.dc
        )?;
        self.held.map_or(Ok(()), |token| write!(f, "{token}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read_and_written() {
        let fixture = include_str!("../../tests/fixtures/primary-markers-v1.txt");
        let value = |key: &str| {
            let mut lines = fixture.lines();
            lines
                .find_map(|line| line.strip_prefix(key)?.strip_prefix(" = "))
                .unwrap()
        };
        let epoch = Epoch::parse(value(EPOCH_KEY)).unwrap();
        assert_eq!((epoch.number, &*epoch.dc), (1_797_626_400_000, "b"));
        assert_eq!(epoch.to_string(), value(EPOCH_KEY));

        let hold = Hold::parse(value(HOLD_KEY)).unwrap();
        assert_eq!((hold.token, &*hold.to), (77, "a"));
        assert_eq!(hold.to_string(), value(HOLD_KEY));

        assert_eq!(value(&intact_key("a")), VERSION);

        let presence = Presence::parse(value("client name")).unwrap();
        assert_eq!(presence.primary_dc.as_deref(), Some("a"));
        assert_eq!((presence.id, presence.held), (0xbeef, Some(77)));
        assert_eq!(presence.to_string(), value("client name"));
    }

    #[test]
    fn a_later_format_is_noticed() {
        let reply = Reply::new(b"*3\r\n$5\r\n2 9 b\r\n$-1\r\n$-1\r\n");
        let markers = Markers::parse(reply, "a").unwrap();
        assert!(markers.unreadable && markers.epoch.is_none());
    }
}
