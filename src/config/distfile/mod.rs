//! Turns a distfile into jobs. distfile(5) describes the language.

mod glob;
mod lex;
mod parse;
mod rules;
mod select;
mod variables;

pub use lex::quote_name;
pub use rules::{InlineRuleError, from_arguments, read_distfile};
pub use select::{SelectionError, idle_commands, only_hosts, only_names};
pub use variables::{DefinitionError, Variables, read_groups};
