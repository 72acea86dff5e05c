//! cfmupdatenode's repository and node groups, turned into a distfile.
//!
//! `nodes` reads the groups. `repository` scans the files, and decides by their `._group` suffixes
//! which of them each node gets at each path. `rules` writes that decision as a distfile.

mod nodes;
mod repository;
mod rules;

pub use nodes::{Members, Nodes, NodesError};
pub use repository::{Claim, Repository, RepositoryError};
pub use rules::{DistfileWriter, Scripts};
