//! Who is connected to a server, from its `CLIENT LIST`.

use crate::topology::markers::Presence;

/// A connection that has been silent for longer belongs to a process that is gone.
const MAX_IDLE_SECONDS: u64 = 15;

pub fn proxies(client_list: &str) -> Vec<Presence> {
    let clients = Connected::list(client_list);
    clients.filter_map(|c| Presence::parse(c.name)).collect()
}

/// A line of `CLIENT LIST`.
pub struct Connected<'a> {
    pub name: &'a str,
    pub address: &'a str,
}

impl<'a> Connected<'a> {
    /// Leaves out those that have fallen silent.
    pub fn list(text: &'a str) -> impl Iterator<Item = Connected<'a>> {
        text.lines().filter_map(|line| {
            let field = |name| line.split(' ').find_map(|field| field.strip_prefix(name));
            let idle: u64 = field("idle=")?.parse().ok()?;
            let (name, address) = (field("name=")?, field("addr=")?);
            (idle <= MAX_IDLE_SECONDS).then_some(Connected { name, address })
        })
    }
}
