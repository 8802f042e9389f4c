//! YAML as a tree whose scalars are kept exactly as written.
//!
//! The parser hands over a scalar's own text only when asked for a string. So the text is walked
//! once for its shape, and once for its scalars.

use std::collections::HashSet;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

#[derive(Clone)]
pub enum Node {
    /// Nothing follows the key.
    Empty,
    /// `null` or `~`.
    Null,
    Scalar(String),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Node {
    pub fn get(&self, key: &str) -> Option<&Node> {
        let Node::Map(entries) = self else {
            return None;
        };
        entries
            .iter()
            .find(|(name, _)| name == key)
            .map(|(_, node)| node)
    }
}

pub fn parse(text: &str) -> Result<Node, serde_yaml::Error> {
    match serde_yaml::from_str(text)? {
        Shape::Null => Ok(Node::Empty),
        shape => (&shape).deserialize(serde_yaml::Deserializer::from_str(text)),
    }
}

enum Shape {
    Null,
    Scalar,
    List(Vec<Shape>),
    Map(Vec<Shape>),
}

impl<'de> Deserialize<'de> for Shape {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Shape, D::Error> {
        deserializer.deserialize_any(ShapeVisitor)
    }
}

struct ShapeVisitor;

macro_rules! scalars {
    ($($method:ident: $type:ty),*) => {
        $(fn $method<E>(self, _: $type) -> Result<Shape, E> {
            Ok(Shape::Scalar)
        })*
    };
}

impl<'de> Visitor<'de> for ShapeVisitor {
    type Value = Shape;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value without a tag; put quotes around one that starts with `!`")
    }

    scalars!(visit_bool: bool, visit_i64: i64, visit_i128: i128, visit_u64: u64);
    scalars!(visit_u128: u128, visit_f64: f64, visit_str: &str);

    fn visit_unit<E>(self) -> Result<Shape, E> {
        Ok(Shape::Null)
    }

    fn visit_none<E>(self) -> Result<Shape, E> {
        Ok(Shape::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Shape, A::Error> {
        let items = std::iter::from_fn(|| list.next_element().transpose());
        items.collect::<Result<_, _>>().map(Shape::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Shape, A::Error> {
        let (mut keys, mut values) = (HashSet::new(), Vec::new());
        let twice = |key: &str| format!("`{key}` is given twice; keep one");
        while let Some(key) =
            map.next_key_seed(Key(|key: &str| keys.contains(key).then(|| twice(key))))?
        {
            keys.insert(key);
            values.push(map.next_value()?);
        }
        Ok(Shape::Map(values))
    }
}

/// Reads a key and judges it while the parser still stands on it, so that an error has its line.
pub struct Key<F>(pub F);

impl<'de, F: FnOnce(&str) -> Option<String>> DeserializeSeed<'de> for Key<F> {
    type Value = String;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<String, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<F: FnOnce(&str) -> Option<String>> Visitor<'_> for Key<F> {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<String, E> {
        (self.0)(key).map_or_else(|| Ok(key.into()), |objection| Err(E::custom(objection)))
    }
}

impl<'de> DeserializeSeed<'de> for &Shape {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        match self {
            Shape::Null => match String::deserialize(deserializer)?.as_str() {
                "" => Ok(Node::Empty),
                _ => Ok(Node::Null),
            },
            Shape::Scalar => String::deserialize(deserializer).map(Node::Scalar),
            Shape::List(shapes) | Shape::Map(shapes) => {
                deserializer.deserialize_any(Children(shapes))
            }
        }
    }
}

struct Children<'a>(&'a [Shape]);

impl<'de> Visitor<'de> for Children<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list or a map")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let items = self
            .0
            .iter()
            .filter_map(|shape| list.next_element_seed(shape).transpose());
        items.collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let (mut entries, mut merged) = (Vec::<(String, Node)>::new(), Vec::new());
        for shape in self.0 {
            let Some(key) = map.next_key::<String>()? else {
                break;
            };
            match map.next_value_seed(shape)? {
                Node::Map(inherited) if key == "<<" => merged = inherited,
                node => entries.push((key, node)),
            }
        }
        merged.retain(|(key, _)| entries.iter().all(|(own, _)| own != key));
        entries.append(&mut merged);
        Ok(Node::Map(entries))
    }
}
