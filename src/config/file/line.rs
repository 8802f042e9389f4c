//! The line on which a key stands. The parser tells a position only in an error, so one is provoked.

use std::fmt;

use serde::Deserializer;
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::tree::Key;

/// The line of the key at `path`, or of the nearest key above it that is written out.
pub fn line_of(text: &str, path: &[String]) -> Option<usize> {
    (1..=path.len()).rev().find_map(|depth| {
        let search = Search(&path[..depth]).deserialize(serde_yaml::Deserializer::from_str(text));
        let found = search
            .err()
            .filter(|error| error.to_string().contains(FOUND))?;
        Some(found.location()?.line())
    })
}

const FOUND: &str = "found the key";

/// Walks down a path of keys and list indexes, and fails with [`FOUND`] at its end.
#[derive(Clone, Copy)]
struct Search<'a>(&'a [String]);

impl<'de> DeserializeSeed<'de> for Search<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Search<'_> {
    type Value = ();

    /// The error for a scalar is built from this.
    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_empty() {
            FOUND
        } else {
            "more levels"
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let (step, rest) = self
            .0
            .split_first()
            .ok_or_else(|| de::Error::custom(FOUND))?;
        for _ in 0..step.parse().unwrap_or(0usize) {
            list.next_element::<IgnoredAny>()?;
        }
        list.next_element_seed(Search(rest)).map(drop)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let (step, rest) = self
            .0
            .split_first()
            .ok_or_else(|| de::Error::custom(FOUND))?;
        let stop = |key: &str| (key == step && rest.is_empty()).then(|| FOUND.into());
        while let Some(key) = map.next_key_seed(Key(stop))? {
            if key == *step {
                return map.next_value_seed(Search(rest));
            }
            map.next_value::<IgnoredAny>()?;
        }
        Ok(())
    }
}
