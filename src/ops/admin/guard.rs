//! Who may see users' data, and who may change something.

use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};

use crate::config::{Address, Secret};

pub struct Caller<'a> {
    pub headers: &'a HeaderMap,
    /// Whether the listener that took the request is bound to loopback.
    pub on_loopback: bool,
    pub token: Option<&'a Secret>,
}

impl Caller<'_> {
    /// Keys and values, as in conflicts.
    pub fn may_see_data(&self) -> bool {
        self.has_token() || self.is_local()
    }

    pub fn may_change(&self) -> Result<(), (StatusCode, &'static str)> {
        // Browsers add these to whatever a page makes them send, and no page can remove them.
        if ["origin", "sec-fetch-site", "referer"]
            .iter()
            .any(|name| self.headers.contains_key(*name))
        {
            return Err((
                StatusCode::FORBIDDEN,
                "changes are not taken from a browser\n",
            ));
        }
        match self.token {
            Some(_) if self.has_token() => Ok(()),
            Some(_) => Err((
                StatusCode::UNAUTHORIZED,
                "send `admin.token` as `Authorization: Bearer <token>`\n",
            )),
            None if self.is_local() => Ok(()),
            None => Err((
                StatusCode::FORBIDDEN,
                "beyond loopback, changes need `admin.token` to be set\n",
            )),
        }
    }

    /// A page whose own name was pointed at 127.0.0.1 still sends that name as `Host`.
    fn is_local(&self) -> bool {
        let host = self
            .header(header::HOST)
            .and_then(|host| host.parse::<Authority>().ok());
        let is_loopback =
            |host: Authority| Address::tcp(host.host().trim_matches(['[', ']']), 0).is_local();
        self.on_loopback && host.is_some_and(is_loopback)
    }

    fn has_token(&self) -> bool {
        let offered = self
            .header(header::AUTHORIZATION)
            .and_then(|value| value.split_once(' '));
        match (offered, self.token) {
            (Some((scheme, offered)), Some(token)) if scheme.eq_ignore_ascii_case("bearer") => {
                equal_in_constant_time(offered.as_bytes(), token.expose().as_bytes())
            }
            _ => false,
        }
    }

    fn header(&self, name: header::HeaderName) -> Option<&str> {
        str::from_utf8(self.headers.get(name)?.as_bytes()).ok()
    }
}

fn equal_in_constant_time(one: &[u8], other: &[u8]) -> bool {
    let difference = one
        .iter()
        .zip(other)
        .fold(0, |sum, (a, b)| std::hint::black_box(sum | (a ^ b)));
    difference == 0 && one.len() == other.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether it may see data, and the status that a change gets.
    fn judge(
        on_loopback: bool,
        token: Option<&str>,
        headers: &[(&'static str, &str)],
    ) -> (bool, u16) {
        let headers = headers.iter().map(|(name, value)| {
            (
                header::HeaderName::from_static(name),
                value.parse().unwrap(),
            )
        });
        let token = token.map(Secret::new);
        let caller = Caller {
            headers: &headers.collect(),
            on_loopback,
            token: token.as_ref(),
        };
        (
            caller.may_see_data(),
            caller
                .may_change()
                .map_or_else(|(code, _)| code.as_u16(), |()| 200),
        )
    }

    #[test]
    fn loopback_needs_no_token_unless_a_page_is_asking() {
        for host in ["127.0.0.1:9380", "localhost", "[::1]:9380"] {
            assert_eq!(judge(true, None, &[("host", host)]), (true, 200));
        }
        assert_eq!(
            judge(true, None, &[("host", "rebound.example:9380")]),
            (false, 403)
        );
        assert_eq!(
            judge(true, None, &[("host", "localhost"), ("origin", "null")]),
            (true, 403)
        );
    }

    #[test]
    fn elsewhere_only_the_whole_token_counts() {
        assert_eq!(judge(false, None, &[("host", "localhost")]), (false, 403));
        assert_eq!(
            judge(false, Some("s3cret"), &[("authorization", "Bearer s3cret")]),
            (true, 200)
        );
        for wrong in ["Bearer ", "Bearer s3", "Bearer s3cret2", "Basic s3cret"] {
            assert_eq!(
                judge(false, Some("s3cret"), &[("authorization", wrong)]),
                (false, 401)
            );
        }
    }
}
