//! Readers for single values: `#[serde(deserialize_with = "values::size")]`.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

/// Longer than anyone means, and short enough to add to any instant.
const LONGEST: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// A file that the settings refer to. The loader knows this type by its name: it resolves the
/// path against the configuration's directory and notes it, to be watched for changes.
#[derive(Deserialize)]
pub struct FilePath(pub PathBuf);

impl FilePath {
    pub fn read_text(&self) -> Result<String, String> {
        super::file::read_text(&self.0)
            .map_err(|error| format!("cannot read {}: {error}", self.0.display()))
    }
}

/// `200ms`, `1.5s`, `2 min`, or `0`.
pub fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    parse_duration(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

/// A duration above zero.
pub fn period<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    match duration(deserializer)? {
        Duration::ZERO => Err(de::Error::custom("must be longer than 0")),
        period => Ok(period),
    }
}

/// A duration, or `off` or `0` for none.
pub fn duration_or_off<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Duration>, D::Error> {
    let text = String::deserialize(deserializer)?;
    if parse_switch(&text) == Some(false) {
        return Ok(None);
    }
    let duration = parse_duration(&text).map_err(de::Error::custom)?;
    Ok(Some(duration).filter(|duration| !duration.is_zero()))
}

/// A number of bytes above zero.
pub fn size<'de, D: Deserializer<'de>, T: TryFrom<u64>>(deserializer: D) -> Result<T, D::Error> {
    let bytes = parse_size(&String::deserialize(deserializer)?).map_err(de::Error::custom)?;
    at_least_one(bytes)
}

/// A whole number above zero.
pub fn positive<'de, D: Deserializer<'de>, T: TryFrom<u64>>(
    deserializer: D,
) -> Result<T, D::Error> {
    at_least_one(u64::deserialize(deserializer)?)
}

fn at_least_one<T: TryFrom<u64>, E: de::Error>(number: u64) -> Result<T, E> {
    if number == 0 {
        return Err(E::custom("must be more than 0"));
    }
    T::try_from(number).map_err(|_| E::custom("is too large"))
}

pub fn parse_switch(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    if text != "0" && text.parse::<f64>().is_ok() {
        return Err(format!("`{text}` has no unit; write {text}ms or {text}s"));
    }
    match humantime::parse_duration(&text.to_ascii_lowercase()) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err(format!("`{text}` is too long")),
        Err(_) => Err(format!(
            "`{text}` is not a duration; write it like 200ms, 5s or 1h"
        )),
    }
}

/// As in redis.conf, `10GB` and `10GiB` are both 10 × 1024³, and `10G` is 10 × 1000³.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let invalid = || format!("`{text}` is not a size; write it like 64KiB, 512MiB or 10GiB");
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_ascii_lowercase();
    let scale = match unit.split_at_checked(1) {
        _ if unit.is_empty() || unit == "b" => 1,
        None => return Err(invalid()),
        Some((prefix, rest)) => {
            let power = "kmgt".find(prefix).ok_or_else(invalid)? as u32 + 1;
            match rest {
                "" => 1000u64.pow(power),
                "b" | "i" | "ib" => 1024u64.pow(power),
                _ => return Err(invalid()),
            }
        }
    };
    let number: f64 = number
        .trim()
        .replace('_', "")
        .parse()
        .map_err(|_| invalid())?;
    let bytes = number * scale as f64;
    if !(0.0..2f64.powi(60)).contains(&bytes) || (scale == 1 && bytes.fract() != 0.0) {
        return Err(invalid());
    }
    Ok(bytes as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_follow_redis_conf() {
        for text in ["10GB", "10 GiB", "10gb", "10Gi", "10737418240", "10240 MiB"] {
            assert_eq!(parse_size(text), Ok(10 << 30), "{text}");
        }
        assert_eq!(parse_size("10G"), Ok(10_000_000_000));
        assert_eq!(parse_size("1.5KiB"), Ok(1536));
        for text in [
            "",
            "GB",
            "-1",
            "1,5GB",
            "10 GBs",
            "1.5",
            "1e3",
            "9999999TB",
            "5é",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        for text in ["1500ms", "1.5s", "1500 MS", "1s 500ms"] {
            assert_eq!(
                parse_duration(text),
                Ok(Duration::from_millis(1500)),
                "{text}"
            );
        }
        assert_eq!(parse_duration("0"), Ok(Duration::ZERO));
        assert!(parse_duration("5").unwrap_err().contains("5ms or 5s"));
        assert!(parse_duration("100000years").is_err());
    }
}
