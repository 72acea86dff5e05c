//! Events as JSON Lines. rdist(1) documents the fields; they may be added to but not changed.

use super::counters::Count;
use super::event::{ChangeKind, Completion, Event, Fault, RunSummary};
use crate::job::{Stream, UndoMode, UndoProgress};
use crate::model::{Mode, Side, State, hex};
use serde_json::{Map, Value, json};

struct JsonObject(Map<String, Value>);

impl JsonObject {
    fn new(event: &str) -> Self {
        Self(Map::new()).with("event", event)
    }

    fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.0.insert(key.into(), value.into());
        self
    }

    /// JSON has no way to hold bytes that are not UTF-8, so those come a second time, in hex.
    fn bytes(self, key: &str, bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok("") => self,
            Ok(text) => self.with(key, text),
            Err(_) => self
                .with(key, String::from_utf8_lossy(bytes))
                .with(&format!("{key}_hex"), hex(bytes)),
        }
    }
}

fn side_name(side: Side) -> &'static str {
    match side {
        Side::Here => "local",
        Side::There => "host",
    }
}

fn octal(mode: Mode) -> String {
    format!("{:04o}", mode.bits())
}

fn version(state: Option<&State>) -> Value {
    state.map_or(Value::Null, |state| {
        let (kind, mode, mtime) = (&state.kind, octal(state.attrs.mode), state.mtime.seconds);
        json!({ "type": kind.noun(), "size": kind.size(), "mode": mode, "mtime": mtime })
    })
}

fn change(change_kind: ChangeKind<'_>) -> JsonObject {
    match change_kind {
        ChangeKind::Install => JsonObject::new("install"),
        ChangeKind::Update | ChangeKind::Replace => JsonObject::new("update"),
        ChangeKind::Mkdir => JsonObject::new("mkdir"),
        ChangeKind::Remove => JsonObject::new("remove"),
        ChangeKind::Rename { from } => JsonObject::new("rename").bytes("from", from),
        ChangeKind::Chmod { to, .. } | ChangeKind::Adjust(to) => {
            JsonObject::new("chmod").with("mode", octal(to))
        }
        ChangeKind::Chown { to: [user, group], .. } => JsonObject::new("chown")
            .with("owner", user.to_string())
            .with("group", group.to_string()),
        ChangeKind::Restore => JsonObject::new("restore"),
    }
}

fn record(event: &Event<'_>) -> Option<JsonObject> {
    Some(match *event {
        Event::Start { .. } => JsonObject::new("start"),
        Event::Finish { .. } => return None,
        Event::Status(state) => {
            JsonObject::new("status").with("state", state.word()).with("reason", state.reason())
        }
        Event::WatchWarning(message) => JsonObject::new("warning").with("message", message),
        Event::Change { change_kind, completion, side, source, path } => change(change_kind)
            .with("done", completion == Completion::Done)
            .with("side", side_name(side))
            .bytes("source", source)
            .bytes("path", path),
        Event::Diff { path, text } => {
            JsonObject::new("diff").bytes("path", path).with("diff", text)
        }
        Event::Conflict { source, path, why, states: [here, there], causes } => {
            JsonObject::new("conflict")
                .bytes("cause", causes.first().map_or(&[], |cause| cause))
                .bytes("source", source)
                .bytes("path", path)
                .with("message", why)
                .with("here", version(here))
                .with("there", version(there))
        }
        Event::Kept { side, path, at, .. } => JsonObject::new("kept")
            .with("side", side_name(side))
            .bytes("path", path)
            .bytes("at", at),
        Event::Newer { source } => JsonObject::new("newer").bytes("source", source),
        Event::Command { kind, command } => {
            JsonObject::new("command").with("kind", kind.keyword()).bytes("command", command)
        }
        Event::Output { stream: Stream::Out | Stream::Err, line } => {
            JsonObject::new("output").bytes("line", line)
        }
        Event::Notify { to, .. } => JsonObject::new("notify")
            .with("to", to.iter().map(ToString::to_string).collect::<Vec<_>>()),
        Event::Notice(message) => JsonObject::new("notice").with("message", message),
        Event::Debug(message) => JsonObject::new("debug").with("message", message),
        Event::LinkReplaced { .. } => JsonObject::new("notice").with("message", event.to_string()),
        Event::Lost { losses, .. } => JsonObject::new("warning")
            .bytes("path", b"")
            .with("message", event.to_string())
            .with("lost", losses.names().collect::<Vec<_>>()),
        Event::Warning { path, message } => {
            JsonObject::new("warning").bytes("path", path).with("message", message)
        }
        Event::Error { fault, path, message } => JsonObject::new("error")
            .bytes("path", path.unwrap_or_default())
            .with("message", message)
            .with("fatal", fault == Fault::Host),
        Event::Undoing { run, mode } => JsonObject::new("undo")
            .with("run", run.to_string())
            .with("done", mode == UndoMode::Revert),
        Event::Run(RunSummary { run, time, hosts, rules, counts, undo }) => JsonObject::new("run")
            .with("run", run.as_ref().map(|run| run.id.to_string()))
            .with("time", time.seconds)
            .bytes("who", run.as_ref().map_or(&[], |run| &run.who))
            .with("hosts", hosts.clone())
            .with("rules", rules.iter().map(ToString::to_string).collect::<Vec<_>>())
            .with("installed", counts.installed)
            .with("updated", counts.updated)
            .with("removed", counts.removed)
            .with("undone", *undo == UndoProgress::Finished)
            .with("partly_undone", *undo == UndoProgress::Begun),
        Event::Summary { counters, run } => JsonObject::new("summary")
            .with("run", run.to_string())
            .with("status", counters.status())
            .with("installed", counters.get(Count::Installed))
            .with("updated", counters.get(Count::Updated))
            .with("removed", counters.get(Count::Removed))
            .with("drift", counters.get(Count::Drift))
            .with("conflicts", counters.get(Count::Conflicts))
            .with("errors", counters.errors())
            .with("bytes", counters.get(Count::Bytes)),
    })
}

/// The event's line, without its line end.
pub fn line(host: &str, event: &Event<'_>) -> Option<String> {
    let text = Value::Object(record(event)?.with("host", host).0).to_string();
    // JSON lets DEL and the C1 controls through, and a terminal would act on them.
    let escape =
        |c: char| if c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    Some(if text.contains(char::is_control) { text.chars().map(escape).collect() } else { text })
}
