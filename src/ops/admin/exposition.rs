//! Prometheus's text format.

use std::fmt::{Display, Write};

#[derive(Default)]
pub struct Exposition(String);

impl Exposition {
    pub fn counter(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family("counter", name, help)
    }

    pub fn gauge(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family("gauge", name, help)
    }

    pub fn histogram(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family("histogram", name, help)
    }

    fn family(&mut self, kind: &str, name: &'static str, help: &str) -> Family<'_> {
        let _ = writeln!(
            self.0,
            "# HELP twinspan_{name} {help}\n# TYPE twinspan_{name} {kind}"
        );
        Family {
            text: &mut self.0,
            name,
        }
    }

    pub fn finish(self) -> String {
        self.0
    }
}

pub struct Family<'a> {
    text: &'a mut String,
    name: &'static str,
}

impl Family<'_> {
    pub fn value(&mut self, value: impl Display) {
        self.series(&[], value);
    }

    pub fn series(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.part("", labels, value);
    }

    /// A histogram's `_bucket`, `_sum` or `_count`.
    pub fn part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let _ = write!(self.text, "twinspan_{}{suffix}", self.name);
        for (index, (label, text)) in labels.iter().enumerate() {
            let text = text
                .replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace('\n', "\\n");
            let _ = write!(
                self.text,
                "{}{label}=\"{text}\"",
                if index == 0 { '{' } else { ',' }
            );
        }
        let _ = writeln!(
            self.text,
            "{} {value}",
            if labels.is_empty() { "" } else { "}" }
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn label_values_are_escaped() {
        let mut out = Exposition::default();
        out.gauge("up", "Help.")
            .series(&[("a", "x\"\n\\"), ("b", "y")], 1);
        let expected = "# HELP twinspan_up Help.\n# TYPE twinspan_up gauge\ntwinspan_up{a=\"x\\\"\\n\\\\\",b=\"y\"} 1\n";
        assert_eq!(out.finish(), expected);
    }
}
