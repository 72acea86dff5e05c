//! Turns what happens to a pair into the events that rdist reports.

use super::events::{SideChange, SyncEvent};
use crate::job::Root;
use crate::model::{Bytes, RelPath, Side};
use crate::report::{ChangeKind, Completion, Event, Fault};
use crate::sync::push::Push;

pub(super) fn events(root: &Root, sync_event: SyncEvent<'_>, emit: &mut dyn FnMut(&Event<'_>)) {
    let name = |side, path: &RelPath| {
        if side == Side::Here { root.source_name(path) } else { root.name(path) }
    };
    let here = |side| if side == Side::Here { " here" } else { "" };
    match sync_event {
        SyncEvent::Acted { to, path, change, old, new, completion } => {
            let (source, path) = (&root.source_name(&path), &root.name(&path));
            let from = if let SideChange::Rename { from } = &change {
                name(to, from)
            } else {
                Bytes::default()
            };
            let mut emit = |change_kind| {
                emit(&Event::Change { change_kind, completion, side: to, source, path })
            };
            match (&change, old) {
                (SideChange::Put | SideChange::Link { .. }, None) => emit(ChangeKind::Install),
                (SideChange::Put | SideChange::Link { .. }, Some(_)) => emit(ChangeKind::Update),
                (SideChange::Remove, _) | (SideChange::Adjust(_), None) => emit(ChangeKind::Remove),
                (SideChange::Rename { .. }, _) => emit(ChangeKind::Rename { from: &from }),
                (SideChange::Adjust(meta), Some(old)) => {
                    for change_kind in ChangeKind::between(&old.attrs, &meta.over(&old.attrs)) {
                        emit(change_kind);
                    }
                }
            }
            if matches!(change, SideChange::Put)
                && completion == Completion::Done
                && to == Side::There
                && new.is_some_and(|new| new.kind.is_dir())
            {
                emit(ChangeKind::Mkdir);
            }
        }
        SyncEvent::Diff { path, text } => {
            emit(&Event::Diff { path: &root.name(&path), text: &text })
        }
        SyncEvent::WouldStop(warning) => {
            let message = &format!("a real run would be stopped before any change: {warning}");
            emit(&Event::Warning { path: &root.source, message })
        }
        SyncEvent::Unknown(path) => {
            emit(&Event::Warning { path: &root.source_name(&path), message: Push::UNKNOWN_PATH })
        }
        SyncEvent::Conflict { path, conflict, states, causes } => {
            emit(&Event::Conflict {
                causes: &causes.iter().map(|path| root.source_name(path)).collect::<Vec<_>>(),
                source: &root.source_name(&path),
                path: &root.name(&path),
                why: conflict.words(),
                states: states.each_ref().map(Option::as_ref),
            });
        }
        SyncEvent::Kept { side, path, at, why } => {
            emit(&Event::Kept { side, path: &name(side, &path), at, why })
        }
        SyncEvent::Failed { side, path, why } => {
            emit(&Event::Error {
                fault: Fault::File,
                path: Some(&name(side, &path)),
                message: &format!("left alone{}: {why}", here(side)),
            });
        }
        SyncEvent::Unsupported { side, path, kind } => {
            emit(&Event::Warning { path: &name(side, &path), message: &kind.skipped() })
        }
        SyncEvent::Agreed(_) | SyncEvent::Notice(_) | SyncEvent::Lost(..) => {}
    }
}
