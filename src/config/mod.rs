//! TODO

pub mod cfm;
pub mod distfile;
pub mod packing_rules;
