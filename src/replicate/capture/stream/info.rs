//! The fields of an `INFO` reply.

#[derive(Clone, Copy)]
pub struct Info<'a>(pub &'a str);

impl<'a> Info<'a> {
    pub fn get(self, name: &str) -> Option<&'a str> {
        let value = |line: &'a str| line.strip_prefix(name)?.strip_prefix(':');
        self.0.lines().find_map(value)
    }

    pub fn number(self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }
}
