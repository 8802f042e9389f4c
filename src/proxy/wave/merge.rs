//! Makes one reply of those that several servers gave.

use std::collections::BTreeSet;

use crate::command::Merge;
use crate::resp::{Reply, encode};

/// Appends the merged reply. An error from any part is the reply, unless one success is enough.
/// `parts_of_keys` says, for [`Merge::ByKey`], which part answers each key.
pub fn merge(out: &mut Vec<u8>, merge: Merge, parts: &[Reply<'_>], parts_of_keys: &[usize]) {
    let wants_error = merge != Merge::AnySuccess;
    if let Some(decisive) = parts.iter().find(|part| part.is_error() == wants_error) {
        return out.extend_from_slice(decisive.frame());
    }
    let mut columns: Vec<_> = parts.iter().map(|part| part.items()).collect();
    match merge {
        Merge::First | Merge::AnySuccess => out.extend_from_slice(parts[0].frame()),
        Merge::Sum => encode::int(out, parts.iter().filter_map(|part| part.int()).sum()),
        Merge::ByKey => {
            let values: Vec<_> = parts_of_keys
                .iter()
                .filter_map(|&part| columns[part].next())
                .collect();
            array(out, values.into_iter().map(Reply::frame));
        }
        Merge::Union => array(
            out,
            columns
                .into_iter()
                .flatten()
                .map(Reply::frame)
                .collect::<BTreeSet<_>>()
                .into_iter(),
        ),
        Merge::AllTrue | Merge::SumByName => {
            encode::array(out, columns[0].len());
            for (row, first) in parts[0].items().enumerate() {
                let numbers: Vec<i64> = columns
                    .iter_mut()
                    .filter_map(|column| column.next()?.int())
                    .collect();
                match merge {
                    Merge::AllTrue => encode::int(out, numbers.into_iter().min().unwrap_or(0)),
                    _ if row % 2 == 0 => out.extend_from_slice(first.frame()),
                    _ => encode::int(out, numbers.into_iter().sum()),
                }
            }
        }
    }
}

fn array<'a>(out: &mut Vec<u8>, frames: impl ExactSizeIterator<Item = &'a [u8]>) {
    encode::array(out, frames.len());
    frames.for_each(|frame| out.extend_from_slice(frame));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn merged(how: Merge, parts: &[&str], parts_of_keys: &[usize]) -> String {
        let frames: Vec<String> = parts
            .iter()
            .map(|part| part.replace(' ', "\r\n") + "\r\n")
            .collect();
        let parts: Vec<_> = frames
            .iter()
            .map(|frame| Reply::new(frame.as_bytes()))
            .collect();
        let mut out = Vec::new();
        merge(&mut out, how, &parts, parts_of_keys);
        String::from_utf8(out)
            .unwrap()
            .trim_end()
            .replace("\r\n", " ")
    }

    #[test]
    fn parts_become_one_reply() {
        assert_eq!(
            merged(Merge::ByKey, &["*2 +a +c", "*1 $-1"], &[0, 1, 0]),
            "*3 +a $-1 +c"
        );
        assert_eq!(merged(Merge::Sum, &[":1", ":2"], &[]), ":3");
        assert_eq!(
            merged(Merge::AllTrue, &["*2 :1 :1", "*2 :0 :1"], &[]),
            "*2 :0 :1"
        );
        assert_eq!(
            merged(Merge::SumByName, &["*2 +7 :1", "*2 +7 :2"], &[]),
            "*2 +7 :3"
        );
        assert_eq!(
            merged(Merge::Union, &["*2 +a +b", "*1 +a"], &[]),
            "*2 +a +b"
        );
    }

    #[test]
    fn an_error_wins_unless_one_success_is_enough() {
        assert_eq!(merged(Merge::Sum, &[":1", "-OOM"], &[]), "-OOM");
        assert_eq!(merged(Merge::AnySuccess, &["-NOTBUSY", "+OK"], &[]), "+OK");
        assert_eq!(
            merged(Merge::AnySuccess, &["-NOTBUSY", "-NOTBUSY"], &[]),
            "-NOTBUSY"
        );
    }
}
