//! filesync's packing rules. packingrules(5) describes them.

mod file;
mod parse;

pub use file::{append_rules, locate_rules};
pub use parse::{Base, BaseDir, ListItem, ListItemError, PackingRules};
