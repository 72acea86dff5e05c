//! Events as JSON Lines. rdist(1) documents the fields; they may be added to but not changed.

use super::{Count, Deed, Event, Fault, RunSummary, Side, Tense};
use crate::job::{Stream, UndoMode, UndoProgress};
use crate::tree::{Mode, State, hex};
use serde_json::{Map, Value, json};

struct Record(Map<String, Value>);

impl Record {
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

fn change(deed: Deed<'_>) -> Record {
    match deed {
        Deed::Install => Record::new("install"),
        Deed::Update | Deed::Replace => Record::new("update"),
        Deed::Mkdir => Record::new("mkdir"),
        Deed::Remove => Record::new("remove"),
        Deed::Rename { from } => Record::new("rename").bytes("from", from),
        Deed::Chmod { to, .. } | Deed::Adjust(to) => Record::new("chmod").with("mode", octal(to)),
        Deed::Chown { to: [user, group], .. } => {
            Record::new("chown").with("owner", user.to_string()).with("group", group.to_string())
        }
        Deed::Restore => Record::new("restore"),
    }
}

fn record(event: &Event<'_>) -> Option<Record> {
    Some(match *event {
        Event::Start { .. } => Record::new("start"),
        Event::Finish { .. } => return None,
        Event::Change { deed, tense, side, source, path } => change(deed)
            .with("done", tense == Tense::Done)
            .with("side", side_name(side))
            .bytes("source", source)
            .bytes("path", path),
        Event::Diff { path, text } => Record::new("diff").bytes("path", path).with("diff", text),
        Event::Conflict { source, path, why, states: [here, there], causes } => {
            Record::new("conflict")
                .bytes("cause", causes.first().map_or(&[], |cause| cause))
                .bytes("source", source)
                .bytes("path", path)
                .with("message", why)
                .with("here", version(here))
                .with("there", version(there))
        }
        Event::Kept { side, path, at } => {
            Record::new("kept").with("side", side_name(side)).bytes("path", path).bytes("at", at)
        }
        Event::Newer { source } => Record::new("newer").bytes("source", source),
        Event::Command { kind, command } => {
            Record::new("command").with("kind", kind.keyword()).bytes("command", command)
        }
        Event::Output { stream: Stream::Out | Stream::Err, line } => {
            Record::new("output").bytes("line", line)
        }
        Event::Notify { to, .. } => {
            Record::new("notify").with("to", to.iter().map(ToString::to_string).collect::<Vec<_>>())
        }
        Event::Notice(message) => Record::new("notice").with("message", message),
        Event::Debug(message) => Record::new("debug").with("message", message),
        Event::Warning { path, message } => {
            Record::new("warning").bytes("path", path).with("message", message)
        }
        Event::Error { fault, path, message } => Record::new("error")
            .bytes("path", path.unwrap_or_default())
            .with("message", message)
            .with("fatal", fault == Fault::Host),
        Event::Undoing { run, mode } => {
            Record::new("undo").with("run", run.to_string()).with("done", mode == UndoMode::Revert)
        }
        Event::Run(RunSummary { run, time, hosts, rules, counts, undo }) => Record::new("run")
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
        Event::Summary { tally, run } => Record::new("summary")
            .with("run", run.to_string())
            .with("status", tally.status())
            .with("installed", tally.get(Count::Installed))
            .with("updated", tally.get(Count::Updated))
            .with("removed", tally.get(Count::Removed))
            .with("drift", tally.get(Count::Drift))
            .with("conflicts", tally.get(Count::Conflicts))
            .with("errors", tally.errors())
            .with("bytes", tally.get(Count::Bytes)),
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
