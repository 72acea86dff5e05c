//! The one way in which a file on this machine is changed: for push, two-way and undo, in either
//! protocol.
//!
//! A change is first *staged* (`stager`, `stage`, `file_writer`, `range_copy`, `page_helper`): what
//! it needs is made under a private name beside its target, and its contents are checked. `applier`
//! then takes staged changes in batches. It has them vetted by `prespecial` commands, recorded by
//! `journal` and flushed by `flush`, and `commit` makes each visible in one step, by `rename` or
//! else `in_place`. An atomic rule is checked by `preflight`, and is committed by `revocable` so
//! that it can be taken back. `undo` reverts a journal that `history` has found, by the same
//! staging and committing. `context` holds what the threads of one rule share.

pub mod applier;
mod attrs;
mod backups;
mod commit;
mod context;
mod file_writer;
mod flush;
mod force;
mod hard_links;
pub mod history;
mod in_place;
mod journal;
mod page_helper;
mod preflight;
mod range_copy;
mod readonly_dirs;
mod rename;
mod revocable;
mod stage;
mod stager;
pub mod undo;
mod undo_preview;

pub use context::ApplyContext;
pub use history::StoredJournal;
pub use readonly_dirs::relock_abandoned;
pub use undo_preview::UndoPreview;
