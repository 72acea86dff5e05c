//! Turns a distfile into jobs. distfile(5) describes the language.
//!
//! `lex` cuts the text into tokens, and `parse` makes statements of them. `rules` turns each rule
//! into a job, for which `variables` expands its lists and `glob` matches its wildcards. Last,
//! `select` narrows the jobs to what the command line names. Words keep their backslashes until
//! they are used as names, so that no stage takes a quoted character for its own. What any stage
//! finds wrong is a `mistake`.

mod glob;
mod lex;
mod mistake;
mod parse;
mod rules;
mod select;
mod variables;

pub use lex::quote_name;
pub use rules::{InlineRuleError, from_arguments, read_distfile};
pub use select::{SelectionError, idle_commands, only_hosts, only_names};
pub use variables::{DefinitionError, Variables, read_groups};
