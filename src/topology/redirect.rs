//! A Cluster node's `MOVED` or `ASK`.

use crate::config::Address;
use crate::resp::SLOTS;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redirect {
    /// `MOVED`: the slot is there for good. `ASK` is for one command.
    pub is_lasting: bool,
    pub slot: u16,
    /// `None` where the node does not say, as with `cluster-preferred-endpoint-type unknown-endpoint`.
    pub host: Option<String>,
    pub port: u16,
}

impl Redirect {
    /// Reads an error's text. An IPv6 address comes without brackets, and `?` stands for a host
    /// name that was never announced.
    pub fn parse(error: &[u8]) -> Option<Redirect> {
        let mut words = str::from_utf8(error).ok()?.split(' ');
        let is_lasting = match words.next()? {
            "MOVED" => true,
            "ASK" => false,
            _ => return None,
        };
        let slot: u16 = words.next()?.parse().ok()?;
        let (host, port) = words.next()?.rsplit_once(':')?;
        let host = host.trim_matches(['[', ']']);
        // More words are a script's own error, raised after it may have written.
        (usize::from(slot) < SLOTS && words.next().is_none()).then_some(Redirect {
            is_lasting,
            slot,
            host: (!matches!(host, "" | "?")).then(|| host.to_owned()),
            port: port.parse().ok()?,
        })
    }

    pub fn address(&self) -> Option<Address> {
        Some(Address::tcp(self.host.as_ref()?, self.port))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_endpoint_is_read() {
        for (endpoint, address) in [
            ("10.0.0.1:7000", Some("10.0.0.1:7000")),
            ("Redis-1.example:7000", Some("redis-1.example:7000")),
            ("fd00:0::1:7000", Some("[fd00::1]:7000")),
            ("[fd00::1]:7000", Some("[fd00::1]:7000")),
            (":7000", None),
            ("?:7000", None),
        ] {
            let redirect = Redirect::parse(format!("ASK 7 {endpoint}").as_bytes()).unwrap();
            assert_eq!((redirect.slot, redirect.port), (7, 7000));
            let found = redirect.address().map(|address| address.to_string());
            assert_eq!(found.as_deref(), address);
        }
    }

    #[test]
    fn other_errors_are_no_redirects() {
        for error in [
            "MOVED 16384 a:1",
            "MOVED 7 a",
            "ASK me a:1",
            "ERR 7 a:1",
            "MOVED 7 a:1 script: f3",
        ] {
            assert_eq!(Redirect::parse(error.as_bytes()), None, "{error}");
        }
    }
}
