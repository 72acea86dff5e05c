//! The table with which a run ends on a terminal.

use super::counters::{Count, Counters, Hosts};
use crate::job::fold_hosts;
use indicatif::HumanBytes;

/// The heading of each column of figures, and its short form for a narrow terminal.
const HEADINGS: [(&str, &str); 5] = [
    ("installed", "new"),
    ("updated", "upd"),
    ("removed", "del"),
    ("errors", "err"),
    ("      sent", "      sent"),
];

#[derive(PartialEq)]
struct Row {
    figures: [String; 5],
    status: &'static str,
}

impl Row {
    fn of(counters: &Counters) -> Self {
        let [installed, updated, removed] = [Count::Installed, Count::Updated, Count::Removed]
            .map(|count| counters.get(count).to_string());
        let sent = HumanBytes(counters.get(Count::Bytes)).to_string();
        let figures = [installed, updated, removed, counters.errors().to_string(), sent];
        Self { figures, status: counters.status() }
    }
}

pub fn by_host(hosts: &Hosts, columns: usize) -> String {
    let rows = hosts.iter().map(|(name, counters)| (name.clone(), Row::of(counters)));
    table(&rows.collect::<Vec<_>>(), columns)
}

/// One row for all the hosts that have the same figures.
pub fn folded(hosts: &Hosts, columns: usize) -> String {
    let mut rows = Vec::<(Vec<&str>, Row)>::new();
    for (name, counters) in hosts {
        let row = Row::of(counters);
        match rows.iter_mut().find(|(_, same)| *same == row) {
            Some((names, _)) => names.push(name),
            None => rows.push((vec![name], row)),
        }
    }
    let rows = rows.into_iter().map(|(names, row)| (fold_hosts(&names), row));
    table(&rows.collect::<Vec<_>>(), columns)
}

fn table(rows: &[(String, Row)], columns: usize) -> String {
    /// Below this many columns the headings are short.
    const WIDE: usize = 72;
    if rows.is_empty() {
        return String::new();
    }
    let headings = HEADINGS.map(|(long, short)| if columns < WIDE { short } else { long });
    let widths: [usize; 5] = std::array::from_fn(|at| {
        rows.iter().map(|(_, row)| row.figures[at].len()).fold(headings[at].len(), usize::max)
    });
    let after_name = widths.iter().map(|width| width + 2).sum::<usize>() + "  conflicts".len();
    let room = columns.saturating_sub(after_name);
    let lengths = rows.iter().map(|(name, _)| name.chars().count());
    let width = lengths.filter(|length| *length <= room).fold("host".len(), usize::max);
    let line = |name: &str, cells: [&str; 5], last: &str| {
        // A name that is too long has a line to itself.
        let name = match name.chars().count() > width {
            true => format!("{name}\n{:width$}", ""),
            false => format!("{name:width$}"),
        };
        let cells = cells.iter().zip(widths).map(|(cell, width)| format!("  {cell:>width$}"));
        format!("{name}{}  {last}\n", cells.collect::<String>())
    };
    let mut table = format!("\n{}", line("host", headings, "result"));
    for (name, row) in rows {
        table += &line(name, row.figures.each_ref().map(String::as_str), &coloured(row.status));
    }
    table
}

fn coloured(status: &str) -> String {
    let colour = match status {
        _ if std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty()) => {
            return status.into();
        }
        "ok" => 32,
        "failed" => 31,
        _ => 33,
    };
    format!("\x1b[{colour}m{status}\x1b[0m")
}
