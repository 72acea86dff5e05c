//! Whether one path on a host is out of date. This is the only place that decides it.

use crate::job::{Flag, Options};
use crate::model::{
    Account, Attrs, Capabilities, Found, Kind, Loss, Losses, Meta, Mode, Privileges, Role,
    SELINUX_LABEL, State,
};
use std::borrow::Cow;
use std::collections::HashMap;

/// What one host makes of the attributes that it is sent, under one set of options.
pub struct Criteria {
    pub options: Options,
    pub privileges: Privileges,
    /// The owner that results from each that is asked for. One that cannot be set is absent.
    pub owners: HashMap<(Role, Account), Account>,
}

impl Criteria {
    /// The owner that results from asking for `owner`, if the host can give a file to it.
    fn resolve(&self, role: Role, owner: Account, keeps: &Capabilities) -> Option<Account> {
        self.owners.get(&(role, owner)).copied().filter(|owner| keeps.allows(role, *owner))
    }

    /// The attributes that `host` would have if it were up to date.
    pub fn wanted(&self, source: &State, host: &State, keeps: &Capabilities) -> Attrs {
        let mut mode = source.attrs.mode;
        let [user, group] = [Role::User, Role::Group].map(|role| {
            let resolved = self.resolve(role, source.attrs.owner(role), keeps);
            mode = if resolved.is_some() { mode } else { mode.without_setid(role) };
            resolved.filter(|_| self.options.checks(role)).unwrap_or(host.attrs.owner(role))
        });
        let ignored = self.options.has(Flag::NoChkMode)
            || source.kind.is_link()
            || host.attrs.mode == source.attrs.mode && source.kind.is_dir();
        // A host's label counts only against one that the source has.
        let has_label =
            source.attrs.xattrs.as_ref().is_some_and(|xattrs| xattrs.get(SELINUX_LABEL).is_some());
        let visible = |attrs: &Attrs| {
            let kept = keeps.kept_attributes(attrs.xattrs.as_ref()?).within(&self.privileges);
            Some(if has_label { kept } else { kept.without(SELINUX_LABEL) })
        };
        let same_xattrs = source.attrs.xattrs == host.attrs.xattrs
            || visible(&source.attrs) == visible(&host.attrs);
        Attrs {
            mode: if ignored { host.attrs.mode } else { keeps.blend(mode, host.attrs.mode) },
            user,
            group,
            xattrs: if same_xattrs { host } else { source }.attrs.xattrs.clone(),
        }
    }

    /// What to set in place: all but the time, and what the options say not to check.
    pub fn adjustment(&self, source: &State, host: Option<&State>) -> Meta {
        let all = Meta::of(source);
        // A new owner clears the setuid and setgid bits. They come back if the source has them too.
        let kept_mode = |host: &State| {
            let (mode, setid) = (host.attrs.mode.bits(), Mode::SETUID | Mode::SETGID);
            let shared = mode & source.attrs.mode.bits() & setid;
            (shared != 0 && !host.kind.is_dir()).then(|| Mode::new(mode & !setid | shared))
        };
        Meta {
            mode: if self.options.has(Flag::NoChkMode) {
                host.and_then(kept_mode)
            } else {
                all.mode
            },
            user: all.user.filter(|_| self.options.checks(Role::User)),
            group: all.group.filter(|_| self.options.checks(Role::Group)),
            mtime: None,
            xattrs: all.xattrs,
        }
    }

    /// What the host's copy of `source` will lack.
    pub fn losses(&self, source: &State, keeps: &Capabilities) -> Losses {
        let mut source = Cow::Borrowed(source);
        // The account that `defowner` or `defgroup` gives is as good as the one asked for.
        for role in
            [Role::User, Role::Group].into_iter().filter(|role| keeps.only_owner(*role).is_some())
        {
            if let Some(owner) = self.owners.get(&(role, source.attrs.owner(role))) {
                let attrs = &mut source.to_mut().attrs;
                *if role == Role::User { &mut attrs.user } else { &mut attrs.group } = *owner;
            }
        }
        let may_own = |role, owner| {
            self.owners.contains_key(&(role, owner)) || keeps.only_owner(role) == Some(owner)
        };
        let mut losses = keeps.losses(&source, may_own);
        // Root's server has said itself which names it does not know.
        for role in [Role::User, Role::Group] {
            if self.privileges == Privileges::Root && keeps.only_owner(role).is_none() {
                losses = losses.without(Loss::of_owner(role));
            }
        }
        self.options.minded(losses)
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
    keeps: &Capabilities,
) -> Verdict {
    let options = &criteria.options;
    let host = match host {
        None => return Verdict::Put,
        Some(Found::Present(host)) => host,
        Some(Found::Excepted | Found::Unreadable(_)) => return Verdict::Skip,
    };
    // Where the time cannot be kept, only the contents tell whether a file has changed.
    let keeps_time = keeps.times.holds(source.mtime);
    let same_time = !keeps_time || keeps.times.agrees(host.mtime, source.mtime);
    let same_attrs = || criteria.wanted(source, host, keeps) == host.attrs;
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
        Kind::File { .. } if !keeps_time && contents == Contents::Unknown => Verdict::NeedsDigests,
        Kind::File { .. } if !keeps_time && contents == Contents::Different => replace(),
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
