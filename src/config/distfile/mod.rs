//! Turns a distfile into jobs. distfile(5) describes the language.
//!
//! `lex` cuts the text into tokens, `parse` makes statements of them, and `include` puts in those
//! of other files. `rules` turns each rule into a job, for which `variables` expands its lists,
//! `glob` matches its wildcards and `targets` settles where its sources land. `host_list` sets
//! variables from inventories. Last, `select` and
//! `select_hosts` narrow the jobs to what the command line names. Words keep their backslashes
//! until they are used as names, so that no stage takes a quoted character for its own. What any
//! stage finds wrong is a `mistake`.

mod glob;
mod host_list;
mod include;
mod lex;
mod mistake;
mod parse;
mod rules;
mod select;
mod select_hosts;
mod targets;
mod variables;

pub use host_list::{HostListError, HostListSource, read_host_lists};
pub use lex::quote_name;
pub use rules::{Distfile, InlineRuleError, from_arguments, read_distfile};
pub use select::{SelectionError, idle_commands, only_names};
pub use select_hosts::{HostSelection, HostSelectionError};
pub use variables::{DefinitionError, Variables, read_groups};
