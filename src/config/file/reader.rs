//! The tree as a serde `Deserializer`: each scalar is read as the type that its key asks for.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use serde::de::value::StringDeserializer;
use serde::de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserializer, forward_to_deserialize_any};

use super::error::{Mistake, NO_BREAK_SPACE, did_you_mean};
use super::tree::Node;
use super::variables;
use crate::config::values::parse_switch;

pub struct Context {
    /// Relative paths start here, so that they mean the same from any working directory.
    pub directory: PathBuf,
    pub files: RefCell<Vec<PathBuf>>,
}

impl Context {
    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.directory.join(path).components().collect()
    }
}

pub struct Reader<'a> {
    node: &'a Node,
    path: Vec<String>,
    context: &'a Context,
}

impl<'a> Reader<'a> {
    pub fn new(node: &'a Node, path: Vec<String>, context: &'a Context) -> Reader<'a> {
        Reader {
            node,
            path,
            context,
        }
    }

    /// Runs `read`, and blames this node for an error that has no place yet.
    pub fn read<T>(self, read: impl FnOnce(Self) -> Result<T, Mistake>) -> Result<T, Mistake> {
        let path = self.path.clone();
        read(self).map_err(|mut mistake| {
            mistake.path.get_or_insert(path);
            mistake
        })
    }

    fn child(&self, step: String, node: &'a Node) -> Reader<'a> {
        Reader::new(node, [&self.path[..], &[step]].concat(), self.context)
    }

    fn text(&self) -> Result<String, Mistake> {
        match self.node {
            Node::Scalar(text) => variables::expand(text, |name| std::env::var(name).ok()),
            Node::Empty | Node::Null => Err(NO_VALUE.into()),
            Node::List(_) => Err("takes one value, not a list".into()),
            Node::Map(_) => {
                Err("takes one value; put quotes around one that has `: ` or `{`".into())
            }
        }
        .map_err(Mistake::custom)
    }

    /// `tls: true` stands for a section with only defaults, and `tls: false` for none.
    fn tls_switch(&self) -> Option<bool> {
        self.path.last().filter(|key| *key == "tls")?;
        parse_switch(&self.text().ok()?)
    }

    fn entries(&self) -> Result<&'a [(String, Node)], Mistake> {
        match self.node {
            Node::Map(entries) => Ok(entries),
            Node::Empty | Node::Null => Ok(&[]),
            _ if self.tls_switch().is_some() => Ok(&[]),
            Node::List(_) => Err(Mistake::custom(
                "takes `key: value` lines, not a list; remove the dashes",
            )),
            Node::Scalar(_) => Err(Mistake::custom(
                "takes `key: value` lines, each with a space after its colon",
            )),
        }
    }
}

const NO_VALUE: &str = "has no value; give one (in quotes if it starts with `#`) or remove the key";

fn unknown_key(key: &str, known: &[&str]) -> Mistake {
    let fix = if key.contains('\u{a0}') {
        NO_BREAK_SPACE.into()
    } else if key.contains([':', '=', ' ']) {
        "write `key: value`, with a colon and a space".into()
    } else {
        did_you_mean(key, known)
    };
    Mistake::custom(format_args!("unknown key; {fix}"))
}

macro_rules! whole_numbers {
    ($($method:ident)*) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
            self.deserialize_u64(visitor)
        })*
    };
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Mistake;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        visitor.visit_string(self.text()?)
    }

    forward_to_deserialize_any! {
        i8 i16 i32 i64 f32 f64 char str string bytes byte_buf unit unit_struct tuple tuple_struct
        identifier ignored_any
    }

    whole_numbers!(deserialize_u8 deserialize_u16 deserialize_u32);

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        let text = self.text()?;
        match text.trim().replace('_', "").parse() {
            Ok(number) => visitor.visit_u64(number),
            Err(_) => Err(Mistake::custom(format_args!(
                "`{text}` is not a whole number; use digits only"
            ))),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        let text = self.text()?;
        match parse_switch(&text) {
            Some(switch) => visitor.visit_bool(switch),
            None => Err(Mistake::custom(format_args!(
                "`{text}` is not a switch; use true or false"
            ))),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        match self.node {
            Node::Null => visitor.visit_none(),
            // More likely a file cut short, or a password taken for a comment, than a choice.
            Node::Empty => Err(Mistake::custom(NO_VALUE)),
            _ if self.tls_switch() == Some(false) => visitor.visit_none(),
            _ => visitor.visit_some(self),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Mistake> {
        if name != "FilePath" {
            return visitor.visit_newtype_struct(self);
        }
        let file = self.context.resolve(self.text()?.as_ref());
        let text = file.to_string_lossy().into_owned();
        self.context.files.borrow_mut().push(file);
        visitor.visit_newtype_struct(StringDeserializer::new(text))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mistake> {
        let text = self.text()?;
        let letters = |word: &str| word.trim().replace(['-', '_', ' '], "").to_lowercase();
        match variants
            .iter()
            .find(|variant| letters(variant) == letters(&text))
        {
            Some(variant) => visitor.visit_enum(StringDeserializer::new(variant.to_string())),
            None => Err(Mistake::custom(format_args!(
                "`{text}` is not known; {}",
                did_you_mean(&text, variants)
            ))),
        }
    }

    /// One value stands for a list of one.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        let items = match self.node {
            Node::List(items) => items
                .iter()
                .enumerate()
                .map(|(index, item)| self.child(index.to_string(), item))
                .collect(),
            _ => vec![self],
        };
        visitor.visit_seq(Children(items.into_iter()))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        let entries = self.entries()?.iter();
        let children: Vec<_> = entries
            .map(|(key, node)| self.child(key.clone(), node))
            .collect();
        visitor.visit_map(Children(children.into_iter()))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mistake> {
        match self
            .entries()?
            .iter()
            .find(|(key, _)| !keys.contains(&key.as_str()))
        {
            Some((key, node)) => self
                .child(key.clone(), node)
                .read(|_| Err(unknown_key(key, keys))),
            None => self.deserialize_map(visitor),
        }
    }
}

/// The items of a list, or the values of a map, whose keys are the last steps of their paths.
struct Children<'a>(std::vec::IntoIter<Reader<'a>>);

impl<'de> SeqAccess<'de> for Children<'_> {
    type Error = Mistake;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Mistake> {
        self.0
            .next()
            .map(|item| item.read(|item| seed.deserialize(item)))
            .transpose()
    }
}

impl<'de> MapAccess<'de> for Children<'_> {
    type Error = Mistake;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Mistake> {
        let key = self
            .0
            .as_slice()
            .first()
            .and_then(|value| value.path.last());
        key.map(|key| seed.deserialize(StringDeserializer::new(key.clone())))
            .transpose()
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Mistake> {
        self.next_element_seed(seed)?
            .ok_or_else(|| Mistake::custom(NO_VALUE))
    }
}
