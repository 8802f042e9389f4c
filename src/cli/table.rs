//! Aligned columns and short numbers, for people.

use std::fmt;

pub struct Table<const N: usize>(Vec<[String; N]>);

impl<const N: usize> Table<N> {
    pub fn new(header: [&str; N]) -> Self {
        Table(vec![header.map(String::from)])
    }

    pub fn row(&mut self, cells: [&dyn fmt::Display; N]) {
        self.0.push(cells.map(|cell| cell.to_string()));
    }
}

/// An empty line and the table, or nothing if it has no rows.
impl<const N: usize> fmt::Display for Table<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.len() == 1 {
            return Ok(());
        }
        let width = |column: usize| self.0.iter().map(|row| row[column].chars().count()).max();
        let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
        writeln!(f)?;
        for row in &self.0 {
            let cells = row
                .iter()
                .zip(widths)
                .map(|(cell, width)| format!("{cell:width$}  "));
            writeln!(f, "{}", cells.collect::<String>().trim_end())?;
        }
        Ok(())
    }
}

pub fn bytes(count: u64) -> String {
    let power = (count.max(1).ilog2() / 10).min(4);
    match power {
        0 => format!("{count} B"),
        _ => format!(
            "{:.1} {}",
            count as f64 / f64::from(1024).powi(power as i32),
            ["KiB", "MiB", "GiB", "TiB"][power as usize - 1]
        ),
    }
}

pub fn seconds(time: impl Into<Option<f64>>) -> String {
    match time.into() {
        None => "-".into(),
        Some(0.0) => "0".into(),
        Some(time @ ..0.01) => format!("{:.1} ms", time * 1000.0),
        Some(time @ ..1.0) => format!("{:.0} ms", time * 1000.0),
        Some(time @ ..120.0) => format!("{time:.1} s"),
        Some(time @ ..7200.0) => format!("{:.0} min", time / 60.0),
        Some(time) => format!("{:.1} h", time / 3600.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up() {
        let mut table = Table::new(["DC", "SIZE", "AGE"]);
        assert_eq!(table.to_string(), "");
        table.row([&"north", &bytes(1536), &seconds(0.25)]);
        table.row([&"b", &bytes(0), &seconds(None)]);
        assert_eq!(
            table.to_string(),
            "\nDC     SIZE     AGE\nnorth  1.5 KiB  250 ms\nb      0 B      -\n"
        );
    }
}
