//! Where a server listens.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// `host:port`, `[v6]:port` or `unix:/path`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Address {
    /// `host` is a lower-case name or an IP address in its usual form, without brackets.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
}

impl Address {
    /// Normalises `host`, so that two spellings of one address compare equal.
    pub fn tcp(host: &str, port: u16) -> Address {
        let host = match host.parse::<IpAddr>() {
            Ok(ip) => ip.to_canonical().to_string(),
            Err(_) => host.to_ascii_lowercase(),
        };
        Address::Tcp { host, port }
    }

    /// The IP address, if the host is written as one.
    pub fn ip(&self) -> Option<IpAddr> {
        match self {
            Address::Tcp { host, .. } => host.parse().ok(),
            Address::Unix(_) => None,
        }
    }

    /// Whether only this machine can reach it.
    pub fn is_local(&self) -> bool {
        match self {
            Address::Tcp { host, .. } => {
                host == "localhost" || self.ip().is_some_and(|ip| ip.is_loopback())
            }
            Address::Unix(_) => true,
        }
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Address {
        Address::tcp(&address.ip().to_string(), address.port())
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Address, String> {
        let text = text.trim();
        if let Some(path) = text.strip_prefix("unix:") {
            let path = path.strip_prefix("//").unwrap_or(path);
            return match path {
                "" => Err("the socket's path is missing; write unix:/path/to/socket".into()),
                _ => Ok(Address::Unix(path.into())),
            };
        }
        // A URL may hold a password, so it is not repeated in the message.
        if text.contains("://") || text.contains('@') {
            return Err("expected host:port, not a URL; `password` and `tls` are keys".into());
        }
        if text.starts_with('/') {
            return Err(format!("`{text}` is a path; write unix:{text}"));
        }
        if text.parse::<u16>().is_ok() {
            return Err(format!("`{text}` has no host; write 127.0.0.1:{text}"));
        }
        let Some((host, port)) = text.rsplit_once(':').filter(|_| !text.ends_with(']')) else {
            return Err(format!("`{text}` has no port; write {text}:6379"));
        };
        let port = port
            .parse()
            .map_err(|_| format!("`{port}` is not a port; use a number up to 65535"))?;
        let bracketed = host.strip_prefix('[').and_then(|h| h.strip_suffix(']'));
        let host = bracketed.unwrap_or(host);
        let is_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if host.parse::<IpAddr>().is_err() && (host.is_empty() || !host.chars().all(is_name)) {
            return Err(format!(
                "`{text}` is not one host:port; write 10.0.0.5:6379, \"[::1]:6379\" or a [list, of, them]"
            ));
        }
        Ok(Address::tcp(host, port))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Address::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Address::Tcp { host, port } => write!(f, "{host}:{port}"),
            Address::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Address, D::Error> {
        String::deserialize(deserializer)?
            .parse()
            .map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_are_normalised() {
        for (text, normal) in [
            ("Redis.Example:6379", "redis.example:6379"),
            ("[0:0::1]:7000", "[::1]:7000"),
            ("::1:7000", "[::1]:7000"),
            ("unix:///run/r.sock", "unix:/run/r.sock"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), normal);
        }
    }

    #[test]
    fn mistakes_name_their_fix() {
        for (text, fix) in [
            ("redis", "redis:6379"),
            ("6380", "127.0.0.1:6380"),
            ("/run/r.sock", "unix:/run/r.sock"),
            ("a:70000", "65535"),
            ("a:1, b:2", "list"),
            ("redis://user:hunter2@a:1", "not a URL"),
        ] {
            let error = text.parse::<Address>().unwrap_err();
            assert!(error.contains(fix) && !error.contains("hunter2"), "{error}");
        }
    }
}
