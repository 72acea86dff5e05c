//! Whether one path on a host is out of date. This is the only place that decides it.

use crate::job::{Flag, Options};
use crate::model::{Account, Attrs, Found, Kind, Meta, Privileges, Role, State};
use std::collections::HashMap;

/// What one host makes of the attributes that it is sent, under one set of options.
pub struct Criteria {
    pub options: Options,
    pub privileges: Privileges,
    /// The owner that results from each that is asked for. One that cannot be set is absent.
    pub owners: HashMap<(Role, Account), Account>,
}

impl Criteria {
    /// The attributes that `host` would have if it were up to date.
    pub fn wanted(&self, source: &State, host: &State) -> Attrs {
        let mut mode = source.attrs.mode;
        let [user, group] = [Role::User, Role::Group].map(|role| {
            let resolved = self.owners.get(&(role, source.attrs.owner(role))).copied();
            mode = if resolved.is_some() { mode } else { mode.without_setid(role) };
            resolved.filter(|_| self.options.checks(role)).unwrap_or(host.attrs.owner(role))
        });
        let ignored = self.options.has(Flag::NoChkMode)
            || source.kind.is_link()
            || host.attrs.mode == source.attrs.mode && source.kind.is_dir();
        let visible =
            |attrs: &Attrs| attrs.xattrs.as_ref().map(|xattrs| xattrs.within(&self.privileges));
        let xattrs = if visible(&source.attrs) == visible(&host.attrs) {
            &host.attrs.xattrs
        } else {
            &source.attrs.xattrs
        };
        Attrs {
            mode: if ignored { host.attrs.mode } else { mode },
            user,
            group,
            xattrs: xattrs.clone(),
        }
    }

    /// What to set in place: all but the time, and what the options say not to check.
    pub fn adjustment(&self, source: &State) -> Meta {
        let all = Meta::of(source);
        Meta {
            mode: all.mode.filter(|_| !self.options.has(Flag::NoChkMode)),
            user: all.user.filter(|_| self.options.checks(Role::User)),
            group: all.group.filter(|_| self.options.checks(Role::Group)),
            mtime: None,
            xattrs: all.xattrs,
        }
    }
}

/// What is known of the contents of two files of one size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Unknown,
    Same,
    Different,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    UpToDate,
    /// The options say to leave it, whatever it is.
    Skip,
    /// The host's is younger, and the options say to leave it.
    Younger,
    /// Ask again when the contents are known.
    NeedsDigests,
    Put,
    Adjust,
    /// Only the time of a directory, link or node differs, which is mended without a word.
    Touch,
}

pub fn compare(
    source: &State,
    host: Option<&Found>,
    contents: Contents,
    criteria: &Criteria,
) -> Verdict {
    let options = &criteria.options;
    let host = match host {
        None => return Verdict::Put,
        Some(Found::Present(host)) => host,
        Some(Found::Excepted | Found::Unreadable(_)) => return Verdict::Skip,
    };
    let same_time = host.mtime.is_cut_of(source.mtime);
    let same_attrs = || criteria.wanted(source, host) == host.attrs;
    let is_file = source.kind.size().or(host.kind.size()).is_some();
    let is_spared = is_file && options.has(Flag::Younger) && host.mtime > source.mtime;
    let replace = || if is_spared { Verdict::Younger } else { Verdict::Put };
    // In place, the change would reach the file's other names.
    let mend = || {
        if options.has(Flag::UpdatePerm) && !host.is_hard_linked() {
            Verdict::Adjust
        } else {
            Verdict::Put
        }
    };
    match source.kind {
        _ if options.has(Flag::ChkSym) && host.kind.is_link() && !source.kind.is_link() => {
            Verdict::Skip
        }
        _ if source.kind != host.kind => replace(),
        Kind::File { .. } if options.has(Flag::Compare) => match contents {
            Contents::Unknown => Verdict::NeedsDigests,
            Contents::Same if options.has(Flag::UpdatePerm) && !same_attrs() => mend(),
            Contents::Same => Verdict::UpToDate,
            Contents::Different => replace(),
        },
        Kind::File { .. } if !same_time => replace(),
        Kind::File { .. } if same_attrs() => Verdict::UpToDate,
        Kind::File { .. } => mend(),
        Kind::Dir if !same_attrs() => Verdict::Adjust,
        _ if !same_attrs() => Verdict::Put,
        _ if same_time || options.has(Flag::NoDescend) && source.kind.is_dir() => Verdict::UpToDate,
        _ => Verdict::Touch,
    }
}

#[cfg(test)]
mod tests;
