//! TODO

pub mod applier;
mod attrs;
mod backups;
mod commit;
mod context;
mod flush;
mod force;
pub mod history;
mod journal;
mod preflight;
mod readonly_dirs;
mod revocable;
mod stage;
mod stager;
pub mod undo;
mod undo_preview;

pub use context::ApplyContext;
pub use history::StoredJournal;
pub use readonly_dirs::relock_abandoned;
pub use undo_preview::UndoPreview;
