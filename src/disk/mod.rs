//! Everything that touches files and processes: scanning, reading, staging, committing, state
//! and commands. All platform code is here.

pub mod accounts;
pub mod apply;
mod attrs;
pub mod command;
mod commit;
mod cursor;
mod file_list;
mod flush;
mod ground;
mod hooks;
mod intake;
mod journal;
pub mod machine;
mod owed;
pub mod pulse;
pub mod read;
pub mod scan;
mod site;
mod stage;
mod stat;
pub mod state;
mod temp;
pub mod undo;
mod unlocked;
mod vault;
mod xattrs;

pub use cursor::Cursor;
pub use file_list::{FileList, LONGEST_FILES, READ_FILES, files_list};
pub use ground::{Ground, Located, Timing};
pub use hooks::{Effect, Runner, Subject, Tell};
pub use owed::Owed;
pub use site::{Fence, Site};
pub use stat::now;
pub use unlocked::relock_abandoned;
