//! cfmupdatenode's repository and node groups, turned into a distfile.

mod nodes;
mod repository;
mod rules;

pub use nodes::{Members, Nodes, NodesError};
pub use repository::{Claim, Repository, RepositoryError};
pub use rules::{DistfileWriter, Scripts};
