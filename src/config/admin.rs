//! `admin`: the HTTP listener for status, metrics and commands.

use serde::Deserialize;

use super::values::FilePath;
use super::{Address, Secret};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "AdminKeys")]
pub struct Admin {
    /// A TCP address, or `None` for `off`.
    pub listen: Option<Address>,
    /// Asked of requests that change something or show users' data.
    pub token: Option<Secret>,
}

impl Default for Admin {
    fn default() -> Admin {
        Admin {
            listen: Some(Address::tcp("127.0.0.1", 9380)),
            token: None,
        }
    }
}

#[derive(Deserialize)]
struct AdminKeys {
    listen: Option<Listen>,
    token: Option<Secret>,
    token_file: Option<FilePath>,
}

impl TryFrom<AdminKeys> for Admin {
    type Error = String;

    fn try_from(keys: AdminKeys) -> Result<Admin, String> {
        Ok(Admin {
            listen: keys
                .listen
                .map_or(Admin::default().listen, |listen| listen.0),
            token: Secret::from_either("token", keys.token, keys.token_file)?,
        })
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Listen(Option<Address>);

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Listen, String> {
        if text.eq_ignore_ascii_case("off") {
            return Ok(Listen(None));
        }
        match text.parse()? {
            Address::Unix(_) => Err("must be a host:port, or `off`".into()),
            address => Ok(Listen(Some(address))),
        }
    }
}
