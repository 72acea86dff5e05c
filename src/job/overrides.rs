//! The owners and modes that a rule gives to what it sends, whatever the source has.
//!
//! They are applied as a source is looked at, so all that follows sees only the result. They are
//! not part of the options that a server is sent.

use super::chmod::{Applies, Chmod};
use crate::model::{Account, Kind, Mode, Role, State};

/// Modes that apply in turn. They are never freed, which keeps `Options` small and `Copy`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
struct Chmods(Option<&'static [&'static Chmod]>);

impl Chmods {
    fn all(self) -> &'static [&'static Chmod] {
        self.0.unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Overrides {
    user: Option<Account>,
    group: Option<Account>,
    file_modes: Chmods,
    dir_modes: Chmods,
}

/// One of the options `owner`, `group`, `mode` and `dirmode`. Without a value it is their opposite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OverrideEdit {
    Owner(Role, Option<Account>),
    Mode(Applies, Option<&'static Chmod>),
}

impl OverrideEdit {
    pub fn option_name(self) -> &'static str {
        match self {
            Self::Owner(Role::User, _) => "owner",
            Self::Owner(Role::Group, _) => "group",
            Self::Mode(Applies::ToFiles, _) => "mode",
            Self::Mode(Applies::ToDirs, _) => "dirmode",
        }
    }
}

impl Overrides {
    pub fn edited(mut self, edits: impl Iterator<Item = OverrideEdit>) -> Self {
        let mut modes = [self.file_modes, self.dir_modes].map(|modes| modes.all().to_vec());
        for edit in edits {
            match edit {
                OverrideEdit::Owner(Role::User, user) => self.user = user,
                OverrideEdit::Owner(Role::Group, group) => self.group = group,
                OverrideEdit::Mode(to, Some(chmod)) => modes[to as usize].push(chmod),
                OverrideEdit::Mode(to, None) => modes[to as usize].clear(),
            }
        }
        [self.file_modes, self.dir_modes] =
            modes.map(|modes| Chmods((!modes.is_empty()).then(|| &*modes.leak())));
        self
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn owner(&self, role: Role) -> Option<Account> {
        match role {
            Role::User => self.user,
            Role::Group => self.group,
        }
    }

    /// The user and the group that are set.
    pub fn owners(self) -> impl Iterator<Item = (Role, Account)> {
        [Role::User, Role::Group]
            .into_iter()
            .filter_map(move |role| Some((role, self.owner(role)?)))
    }

    /// The name and value of each option that gives these.
    pub fn options(&self) -> Vec<(&'static str, String)> {
        let mut options = Vec::new();
        for (role, owner) in self.owners() {
            options.push((OverrideEdit::Owner(role, None).option_name(), owner.to_string()));
        }
        for (to, modes) in [(Applies::ToFiles, self.file_modes), (Applies::ToDirs, self.dir_modes)]
        {
            let name = OverrideEdit::Mode(to, None).option_name();
            options.extend(modes.all().iter().map(|chmod| (name, chmod.to_string())));
        }
        options
    }

    /// `state` must be as it is on the disk: letters applied twice may give another mode.
    pub fn apply(&self, state: &mut State) {
        let attrs = &mut state.attrs;
        attrs.user = self.user.unwrap_or(attrs.user);
        attrs.group = self.group.unwrap_or(attrs.group);
        let (to, modes) = match state.kind {
            Kind::Link(_) => return,
            Kind::Dir => (Applies::ToDirs, self.dir_modes),
            _ => (Applies::ToFiles, self.file_modes),
        };
        let mode: Mode = modes.all().iter().fold(attrs.mode, |mode, chmod| chmod.apply(mode, to));
        if mode != attrs.mode {
            attrs.mode = mode;
            attrs.xattrs = attrs.xattrs.as_ref().map(|xattrs| xattrs.under_mode(mode));
        }
    }
}
