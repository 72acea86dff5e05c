//! Decides which run `--undo` means, and what that asks of each host. No I/O happens here.

use crate::job::{JournalId, Run, RunId};
use crate::model::Time;

/// What a run has done with one selected rule on one host.
#[derive(Clone, Debug)]
pub struct Trace {
    /// Absent for a journal without a run id.
    pub run: Option<Run>,
    /// When the journal was opened, by the host's clock.
    pub opened: Time,
    /// The rule, by its place among the host's.
    pub task: usize,
    /// Absent if the trace comes from the client's record.
    pub journal: Option<JournalId>,
    pub state: TraceState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TraceState {
    Due,
    /// The client has sent changes, and never heard what became of them.
    Uncertain,
    Undone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostReach {
    /// The traces are the host's own journals.
    Answers,
    /// Its server keeps no run ids, and can only revert a rule's last journal. The traces come from
    /// the client's record.
    Released,
    /// The traces come from the client's record.
    Silent,
}

#[derive(Clone, Debug)]
pub struct HostTraces {
    pub reach: HostReach,
    pub tasks: usize,
    /// Newest first.
    pub traces: Vec<Trace>,
}

/// What one host is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UndoOrder {
    Revert {
        task: usize,
        journal: JournalId,
    },
    /// Whatever the rule's last journal is.
    RevertLast {
        task: usize,
    },
    /// Its server cannot tell the run from others, and neither can the client.
    Unsure,
}

#[derive(Debug, PartialEq, Eq)]
pub struct UndoChoice {
    /// Absent if the journals have no run id.
    pub run: Option<RunId>,
    /// For each host, in the order in which they are to be carried out.
    pub orders: Vec<Vec<UndoOrder>>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoChoice {
    #[error("nothing to undo: no selected host has a journal of these rules; -ojournal keeps one")]
    Nothing,
    #[error("no selected host has a journal of run {0} for these rules; --history lists the runs")]
    Unknown(RunId),
    #[error(
        "nothing is undone, since a host that does not answer may have had a later run; --undo={0} reverts the last that the others know"
    )]
    Doubtful(RunId),
    #[error(
        "nothing is undone, since the last run, {last}, is left only on hosts that do not answer; --undo={before} reverts the one before it"
    )]
    OutOfReach { last: RunId, before: RunId },
    #[error(
        "nothing is undone, since a host does not answer and the journals have no run ids; -m names the hosts to undo"
    )]
    Nameless,
}

impl Trace {
    fn id(&self) -> Option<&RunId> {
        self.run.as_ref().map(|run| &run.id)
    }

    fn time(&self) -> Time {
        self.run.as_ref().map_or(self.opened, |run| run.started)
    }
}

impl HostTraces {
    fn due(&self) -> impl Iterator<Item = &Trace> {
        self.traces.iter().filter(|trace| trace.state != TraceState::Undone)
    }

    fn last_of(&self, task: usize) -> Option<&Trace> {
        self.due().find(|trace| trace.task == task)
    }

    /// A server without run ids can only revert its last journal, which may be another client's.
    /// That is still its last run, but need not be one that the user has named.
    fn orders_for(&self, run: &RunId, is_recorded: bool, is_named: bool) -> Vec<UndoOrder> {
        let order = |trace: &Trace| match trace.journal {
            Some(journal) => UndoOrder::Revert { task: trace.task, journal },
            None if !is_named
                && trace.state == TraceState::Due
                && self.last_of(trace.task).and_then(Trace::id) == Some(run) =>
            {
                UndoOrder::RevertLast { task: trace.task }
            }
            None => UndoOrder::Unsure,
        };
        match self.reach {
            HostReach::Silent => Vec::new(),
            HostReach::Released if !is_recorded => vec![UndoOrder::Unsure],
            _ => self.due().filter(|trace| trace.id() == Some(run)).map(order).collect(),
        }
    }

    /// As release 7.0 had it: each rule's last journal, unless that is known to have a run id.
    fn orders_without_id(&self) -> Vec<UndoOrder> {
        let order = |task| match (self.reach, self.last_of(task)) {
            (HostReach::Released, None) => Some(UndoOrder::RevertLast { task }),
            (_, Some(Trace { run: None, journal: Some(journal), .. })) => {
                Some(UndoOrder::Revert { task, journal: *journal })
            }
            _ => None,
        };
        (0..self.tasks).rev().filter_map(order).collect()
    }
}

/// The newest run that is not yet undone. Each host knows the order of its own runs, which counts
/// for more than the clocks of clients.
fn newest<'a>(hosts: impl Iterator<Item = &'a HostTraces> + Clone) -> Option<&'a Trace> {
    let lasts = hosts.clone().filter_map(|host| host.due().next());
    let is_followed = |last: &Trace| {
        hosts.clone().any(|host| {
            host.due().position(|trace| trace.id() == last.id()).is_some_and(|at| at > 0)
        })
    };
    let mut lasts: Vec<_> = lasts.collect();
    lasts.sort_by_key(|last| (std::cmp::Reverse(last.time()), last.id()));
    lasts.dedup_by_key(|last| last.id());
    lasts.iter().find(|last| !is_followed(last)).or(lasts.first()).copied()
}

/// `is_recorded` tells whether the client's own record has a run.
pub fn choose(
    hosts: &[HostTraces],
    named: Option<&RunId>,
    is_recorded: impl Fn(&RunId) -> bool,
) -> Result<UndoChoice, NoChoice> {
    let any = |reach| hosts.iter().any(|host| host.reach == reach);
    let of_run = |run: &RunId| UndoChoice {
        run: Some(run.clone()),
        orders: hosts
            .iter()
            .map(|host| host.orders_for(run, is_recorded(run), named.is_some()))
            .collect(),
    };
    if let Some(run) = named {
        let is_known =
            hosts.iter().flat_map(|host| &host.traces).any(|trace| trace.id() == Some(run));
        return if is_known { Ok(of_run(run)) } else { Err(NoChoice::Unknown(run.clone())) };
    }
    let last = newest(hosts.iter());
    let Some((last, run)) = last.and_then(|last| Some((last, last.id()?))) else {
        return match last {
            None if !any(HostReach::Released) => Err(NoChoice::Nothing),
            _ if any(HostReach::Silent) => Err(NoChoice::Nameless),
            _ => Ok(UndoChoice {
                run: None,
                orders: hosts.iter().map(HostTraces::orders_without_id).collect(),
            }),
        };
    };
    let choice = of_run(run);
    if !any(HostReach::Silent) {
        return Ok(choice);
    }
    let answering = hosts.iter().filter(|host| host.reach != HostReach::Silent);
    let reachable = newest(answering.clone()).and_then(Trace::id);
    // A later run of another client is undone here, but perhaps not on the silent host.
    let is_foreign =
        |trace: &Trace| trace.time() > last.time() && !trace.id().is_some_and(&is_recorded);
    match reachable {
        Some(before) if choice.orders.iter().all(Vec::is_empty) => {
            Err(NoChoice::OutOfReach { last: run.clone(), before: before.clone() })
        }
        _ if !is_recorded(run) || answering.flat_map(|host| &host.traces).any(is_foreign) => {
            Err(NoChoice::Doubtful(run.clone()))
        }
        _ => Ok(choice),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A host is `REACH:RUNS`, newest run first. A digit is a run and its time, `o` a journal without
    /// an id; `-` after one says that it is undone, and `?` that the client is not sure of it.
    fn host(text: &str) -> HostTraces {
        let (reach, runs) = text.split_once(':').unwrap();
        let reach =
            [("up", HostReach::Answers), ("old", HostReach::Released), ("down", HostReach::Silent)]
                .into_iter()
                .find_map(|(name, value)| (name == reach).then_some(value))
                .unwrap();
        let trace = |word: &str| {
            let number = word[..1].parse::<u64>().ok();
            let started = Time { seconds: number.unwrap_or(0) as i64, nanos: 0 };
            Trace {
                run: number.map(|_| Run {
                    id: word[..1].parse().unwrap(),
                    started,
                    who: "me".into(),
                }),
                opened: started,
                task: 0,
                journal: (reach == HostReach::Answers)
                    .then_some(JournalId { folder: [0; 16], number: number.unwrap_or(0) }),
                state: match &word[1..] {
                    "-" => TraceState::Undone,
                    "?" => TraceState::Uncertain,
                    _ => TraceState::Due,
                },
            }
        };
        HostTraces { reach, tasks: 1, traces: runs.split_terminator(',').map(trace).collect() }
    }

    fn outcome(hosts: &str, named: Option<&str>, recorded: &str) -> String {
        let hosts: Vec<_> = hosts.split(' ').map(host).collect();
        let named = named.map(|id| id.parse().unwrap());
        let word = |orders: &Vec<UndoOrder>| match &orders[..] {
            [] => "-".to_owned(),
            [UndoOrder::Revert { journal, .. }] => journal.number.to_string(),
            [UndoOrder::RevertLast { .. }] => "last".into(),
            other => format!("{other:?}"),
        };
        match choose(&hosts, named.as_ref(), |run| recorded.contains(&run.to_string())) {
            Ok(choice) => choice.orders.iter().map(word).collect::<Vec<_>>().join(" "),
            Err(refusal) => {
                format!("{refusal:?}").replace("RunId", "").replace(['"', '(', ')'], "")
            }
        }
    }

    #[test]
    fn one_run_is_chosen_and_no_other() {
        for (what, hosts, named, recorded, expected) in [
            ("a stopped rollout", "up:2,1 up:1", None, "", "2 -"),
            ("an undo that missed a host", "up:2-,1 up:2,1", None, "", "- 2"),
            ("a client whose clock is behind", "up:1,2 up:2", None, "", "1 -"),
            ("all is undone", "up:1- up:", None, "", "Nothing"),
            ("a host is down", "up:2,1 down:2,1", None, "12", "2 -"),
            ("and the run was another client's", "up:2,1 down:1", None, "1", "Doubtful2"),
            ("and another client has begun an undo", "up:2-,1 down:1", None, "1", "Doubtful1"),
            (
                "and only it has the run",
                "up:2-,1 down:2,1",
                None,
                "12",
                "OutOfReach { last: 2, before: 1 }",
            ),
            ("and the run is named", "up:2,1 down:", Some("2"), "", "2 -"),
            ("a named run again", "up:2-,1", Some("2"), "", "-"),
            ("a run that nobody knows", "up:1", Some("2"), "", "Unknown2"),
            ("an old server that was not reached", "up:2,1 old:1", None, "12", "2 -"),
            ("an old server that was", "up:2,1 old:2,1", None, "12", "2 last"),
            ("an old server that may have been", "up:2,1 old:2?,1", None, "12", "2 [Unsure]"),
            ("an old server and a named run", "old:2,1", Some("2"), "12", "[Unsure]"),
            ("journals without ids", "up:o old: up:", None, "", "0 last -"),
            ("those wait for later runs", "up:1,o up:o", None, "", "1 -"),
            ("and for a host that is down", "up:o down:", None, "", "Nameless"),
        ] {
            assert_eq!(outcome(hosts, named, recorded), expected, "{what}");
        }
    }
}
