//! Command names as small dense numbers.

use parking_lot::Mutex;

/// Room for Redis, its subcommands and several modules. It bounds the `command` label.
const MOST: usize = 1024;

/// The name of id `n` is at `n - 1`.
static NAMES: Mutex<Vec<Box<str>>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommandId(pub(super) u16);

impl CommandId {
    /// Commands that the server does not know.
    pub const OTHER: CommandId = CommandId(0);

    /// Takes a lock and searches: call it when a catalog is built, with the server's names, and
    /// never with what a client sent.
    pub fn of(name: &str) -> CommandId {
        let mut names = NAMES.lock();
        let index = match names
            .iter()
            .position(|known| known.eq_ignore_ascii_case(name))
        {
            Some(index) => index,
            None if names.len() == MOST => return CommandId::OTHER,
            None => {
                names.push(name.to_ascii_lowercase().into());
                names.len() - 1
            }
        };
        CommandId(index as u16 + 1)
    }

    pub fn name(self) -> String {
        match usize::from(self.0).checked_sub(1) {
            Some(index) => NAMES.lock()[index].to_string(),
            None => "other".into(),
        }
    }
}
