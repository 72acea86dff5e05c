//! Turns what an administrator writes into what is to be done. Nothing here talks to a host.
//!
//! - `distfile` reads rdist's rules, and gives jobs.
//! - `packing_rules` reads and extends filesync's list of directory pairs.
//! - `cfm` reads cfmupdatenode's repository and node groups, and writes a distfile for them.
//!
//! A mistake in a text is a `SyntaxError` at an offset while the text is being read, and leaves
//! this module as a `TextError`, which shows the line.

pub mod cfm;
pub mod distfile;
pub mod packing_rules;
