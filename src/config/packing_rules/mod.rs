//! filesync's packing rules. packingrules(5) describes them.
//!
//! `parse` reads the text into bases, each a pair of directories with the names to list and to
//! ignore. `file` finds the rules file, and appends the names from the command line to it.

mod file;
mod mistake;
mod parse;

pub use file::{append_rules, locate_rules};
pub use parse::{Base, BaseDir, ListItem, ListItemError, PackingRules};
