//! The `-o` options.

use super::chmod::{Applies, Chmod};
use super::overrides::{OverrideEdit, Overrides};
use super::text::Mistake;
use crate::model::{Account, Kind, Loss, Losses, Role, TooManyAccounts, Who, shown};

macro_rules! flags {
    ($($flag:ident $name:literal,)*) => {
        /// An option that is on or off.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Flag { $($flag,)* }

        impl Flag {
            pub const ALL: &[Self] = &[$(Self::$flag,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$flag => $name,)* }
            }
        }
    };
}

flags! {
    ChkNfs "chknfs",
    ChkReadOnly "chkreadonly",
    ChkSym "chksym",
    Compare "compare",
    Follow "follow",
    IgnLnks "ignlnks",
    NoChkGroup "nochkgroup",
    NoChkMode "nochkmode",
    NoChkOwner "nochkowner",
    NoDescend "nodescend",
    NoExec "noexec",
    NumChkGroup "numchkgroup",
    NumChkOwner "numchkowner",
    Quiet "quiet",
    Remove "remove",
    SaveTargets "savetargets",
    Sparse "sparse",
    Verify "verify",
    Whole "whole",
    Younger "younger",
    History "history",
    UpdatePerm "updateperm",
    Force "force",
    Xattrs "xattrs",
    Devices "devices",
    NoCompress "nocompress",
    NoDelta "nodelta",
    TwoWay "twoway",
    Atomic "atomic",
    Journal "journal",
    Into "into",
    InPlace "inplace",
    KeepDirLinks "keepdirlinks",
    NoResume "noresume",
    Layers "layers",
    GitIgnore "gitignore",
}

/// The letters that stand for options, on the command line and after `install`.
pub const SHORT_OPTIONS: [(char, Flag); 13] = [
    ('b', Flag::Compare),
    ('h', Flag::Follow),
    ('i', Flag::IgnLnks),
    ('N', Flag::ChkNfs),
    ('O', Flag::ChkReadOnly),
    ('q', Flag::Quiet),
    ('R', Flag::Remove),
    ('r', Flag::NoDescend),
    ('s', Flag::SaveTargets),
    ('v', Flag::Verify),
    ('w', Flag::Whole),
    ('x', Flag::NoExec),
    ('y', Flag::Younger),
];

/// Which files reach the disk before they are renamed into place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flush {
    Nothing,
    #[default]
    Replacements,
    Everything,
}

/// Who wins a two-way conflict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prefer {
    Src,
    Dst,
    Newer,
    Older,
}

const PREFERENCES: [(&str, Prefer); 4] = [
    ("src", Prefer::Src),
    ("dst", Prefer::Dst),
    ("newer", Prefer::Newer),
    ("older", Prefer::Older),
];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Options {
    flags: u64,
    pub flush: Flush,
    pub prefer: Option<Prefer>,
    pub default_user: Option<Account>,
    pub default_group: Option<Account>,
    pub overrides: Overrides,
}

/// One word of an option list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OptionEdit {
    On(Flag),
    Off(Flag),
    Flush(Flush),
    Prefer(Option<Prefer>),
    Fallback(Role, Option<Account>),
    Override(OverrideEdit),
}

/// Why a word is no option. The names are in lower case, and escaped for a terminal.
#[derive(Debug, thiserror::Error)]
pub enum OptionError {
    #[error(transparent)]
    Unknown(UnknownOption),
    #[error("option {name} needs a name, as in {name}=bin")]
    NeedsAccount { name: String },
    #[error("option {name} needs a mode as chmod takes it, as in {name}=750 or {name}=go-w+r")]
    NeedsMode { name: String },
    #[error("option prefer takes =src, =dst, =newer or =older")]
    BadPreference,
    #[error("option {name} takes no value")]
    TakesNoValue { name: String },
    #[error(transparent)]
    Account(#[from] TooManyAccounts),
}

/// A word that names no option. A distfile's messages put the hint on a line of its own.
#[derive(Debug, thiserror::Error)]
#[error("{}; {}", self.complaint(), self.hint())]
pub struct UnknownOption {
    name: String,
    nearest: Option<&'static str>,
}

impl UnknownOption {
    fn new(name: String) -> Self {
        let others =
            ["compress", "delta", "resume", "fsync", "nofsync", "prefer", "defowner", "defgroup"];
        let others = others.into_iter().chain(["owner", "group", "mode", "dirmode"]);
        let nearest = nearest(&name, Flag::ALL.iter().map(|flag| flag.name()).chain(others));
        Self { name, nearest }
    }

    pub fn complaint(&self) -> String {
        format!("unknown option \"{}\"", self.name)
    }

    pub fn hint(&self) -> String {
        match self.nearest {
            Some(known) => format!("did you mean {known}?"),
            None => "rdist(1) lists the options".into(),
        }
    }
}

/// Options that cannot all be honoured.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum OptionConflict {
    #[error("option {} needs {}", .0.name(), .1.name())]
    Needs(Flag, Flag),
    #[error("option {} does not go with {}", .0.name(), .1.name())]
    Excludes(Flag, Flag),
    #[error("option prefer needs twoway")]
    PreferNeedsTwoWay,
    #[error("option {} does not go with gathering (<-)", .0.name())]
    NotForGathering(Flag),
    #[error("option {0} does not go with twoway")]
    OverrideInTwoWay(&'static str),
}

impl Mistake for OptionConflict {}

impl Options {
    pub fn has(&self, flag: Flag) -> bool {
        self.flags & 1 << flag as u32 != 0
    }

    pub fn with(mut self, flag: Flag) -> Self {
        self.flags |= 1 << flag as u32;
        self
    }

    pub fn without(mut self, flag: Flag) -> Self {
        self.flags &= !(1 << flag as u32);
        self
    }

    pub fn edited(self, edits: &[OptionEdit]) -> Self {
        let overrides = self.overrides.edited(edits.iter().filter_map(|edit| match edit {
            OptionEdit::Override(edit) => Some(*edit),
            _ => None,
        }));
        edits.iter().fold(Self { overrides, ..self }, |options, edit| match *edit {
            OptionEdit::Override(_) => options,
            OptionEdit::On(flag) => options.with(flag),
            OptionEdit::Off(flag) => options.without(flag),
            OptionEdit::Flush(flush) => Self { flush, ..options },
            OptionEdit::Prefer(prefer) => Self { prefer, ..options },
            OptionEdit::Fallback(Role::User, default_user) => Self { default_user, ..options },
            OptionEdit::Fallback(Role::Group, default_group) => Self { default_group, ..options },
        })
    }

    /// The account for names that the host does not know.
    pub fn fallback(&self, role: Role) -> Option<Account> {
        match role {
            Role::User => self.default_user,
            Role::Group => self.default_group,
        }
    }

    /// Whether a different user or group makes a file out of date.
    pub fn checks(&self, role: Role) -> bool {
        !self.has(if role == Role::User { Flag::NoChkOwner } else { Flag::NoChkGroup })
    }

    /// Those of `losses` that are not in something which the options say not to check.
    pub fn minded(&self, mut losses: Losses) -> Losses {
        let unchecked = [
            (Flag::NoChkOwner, Loss::Owners),
            (Flag::NoChkGroup, Loss::Groups),
            (Flag::NoChkMode, Loss::Modes),
        ];
        for (_, loss) in unchecked.into_iter().filter(|(flag, _)| self.has(*flag)) {
            losses = losses.without(loss);
        }
        losses
    }

    /// Whether something of this type is sent at all.
    pub fn carries(&self, kind: &Kind) -> bool {
        *kind != Kind::Socket && (!kind.is_node() || self.has(Flag::Devices))
    }

    /// With everything flushed, unless `nofsync` says nothing is: a baseline records only that.
    pub fn durable(self) -> Self {
        Self {
            flush: if self.flush == Flush::Nothing { Flush::Nothing } else { Flush::Everything },
            ..self
        }
    }

    /// Whether the user or group goes by number.
    pub fn numbers(&self, role: Role) -> bool {
        self.has(if role == Role::User { Flag::NumChkOwner } else { Flag::NumChkGroup })
    }

    /// The words that give these options, as `-n` prints them.
    pub fn words(&self) -> Vec<String> {
        let on = Flag::ALL.iter().filter(|flag| self.has(**flag));
        let mut words: Vec<_> = on.map(|flag| flag.name().to_owned()).collect();
        match self.flush {
            Flush::Nothing => words.push("nofsync".into()),
            Flush::Replacements => {}
            Flush::Everything => words.push("fsync".into()),
        }
        let preferred = PREFERENCES.iter().find(|(_, prefer)| Some(*prefer) == self.prefer);
        words.extend(preferred.map(|(name, _)| format!("prefer={name}")));
        words.extend(self.default_user.map(|user| format!("defowner={user}")));
        words.extend(self.default_group.map(|group| format!("defgroup={group}")));
        words
            .extend(self.overrides.options().iter().map(|(name, value)| format!("{name}={value}")));
        words
    }

    /// Which of these options a gathering rule cannot honour, if any. Extended attributes can
    /// grant privileges, and so are not taken from a host. `keepdirlinks` would follow a link that
    /// the host had sent earlier.
    pub fn gathering_conflict(&self) -> Option<OptionConflict> {
        use Flag::*;
        let refused = [TwoWay, Layers, GitIgnore, Follow, Xattrs, Journal, KeepDirLinks];
        refused.into_iter().find(|flag| self.has(*flag)).map(OptionConflict::NotForGathering)
    }

    /// Why these options cannot all be honoured, if so.
    pub fn contradiction(&self) -> Option<OptionConflict> {
        use Flag::*;
        if self.has(History) && !self.has(SaveTargets) {
            return Some(OptionConflict::Needs(History, SaveTargets));
        }
        let exclusive =
            [(Into, Whole), (InPlace, Atomic), (KeepDirLinks, NoDescend), (KeepDirLinks, TwoWay)];
        if let Some((one, other)) =
            exclusive.into_iter().find(|(one, other)| self.has(*one) && self.has(*other))
        {
            return Some(OptionConflict::Excludes(one, other));
        }
        let not_one_tree = [Into, Whole, NoDescend, TwoWay];
        if let Some(flag) =
            not_one_tree.into_iter().find(|flag| self.has(Layers) && self.has(*flag))
        {
            return Some(OptionConflict::Excludes(flag, Layers));
        }
        if !self.has(TwoWay) {
            return None;
        }
        if let Some((name, _)) = self.overrides.options().first() {
            return Some(OptionConflict::OverrideInTwoWay(name));
        }
        let one_way = [Follow, Younger, NoDescend, NoExec, ChkSym, SaveTargets, Atomic, Journal];
        let flag = one_way.into_iter().find(|flag| self.has(*flag))?;
        Some(OptionConflict::Excludes(flag, TwoWay))
    }
}

impl OptionEdit {
    /// Reads a comma-separated list.
    pub fn parse_list(list: &[u8]) -> Result<Vec<Self>, OptionError> {
        let words = list.split(|&byte| byte == b',').filter(|word| !word.is_empty());
        let mut edits = Vec::new();
        for word in words {
            // chmod's own commas, as in `mode=u=rw,go=r`. No option's name reads as a mode.
            let further = match edits.last() {
                Some(Self::Override(OverrideEdit::Mode(to, Some(_)))) => Self::mode(*to, word),
                _ => None,
            };
            edits.push(further.map_or_else(|| Self::parse(word), Ok)?);
        }
        Ok(edits)
    }

    fn mode(to: Applies, text: &[u8]) -> Option<Self> {
        let chmod = Box::leak(Box::new(Chmod::parse(text)?));
        Some(Self::Override(OverrideEdit::Mode(to, Some(chmod))))
    }

    fn parse(word: &[u8]) -> Result<Self, OptionError> {
        let mut halves = word.splitn(2, |&byte| byte == b'=');
        let name = shown(halves.next().unwrap_or_default()).to_string().to_ascii_lowercase();
        let value = halves.next().filter(|value| !value.is_empty());
        let flag = |name: &str| Flag::ALL.iter().copied().find(|flag| flag.name() == name);
        let fallback = |role, value| Ok(Self::Fallback(role, Some(Account::new(account(value))?)));
        let owner = |role, owner| Self::Override(OverrideEdit::Owner(role, owner));
        let plain = match (name.as_str(), value) {
            ("defowner", Some(value)) => return fallback(Role::User, value),
            ("defgroup", Some(value)) => return fallback(Role::Group, value),
            ("owner" | "group", Some(value)) => {
                let role = if name == "owner" { Role::User } else { Role::Group };
                return Ok(owner(role, Some(Account::new(account(value))?)));
            }
            ("mode" | "dirmode", _) => {
                let to = if name == "mode" { Applies::ToFiles } else { Applies::ToDirs };
                let edit = value.and_then(|text| Self::mode(to, text));
                return edit.ok_or(OptionError::NeedsMode { name });
            }
            ("defowner" | "defgroup" | "owner" | "group", None) => {
                return Err(OptionError::NeedsAccount { name });
            }
            ("prefer", _) => {
                let named = |text: &str| text.as_bytes().eq_ignore_ascii_case(value.unwrap_or(b""));
                let found = PREFERENCES.iter().find(|(text, _)| named(text));
                let edit = found.map(|(_, prefer)| Self::Prefer(Some(*prefer)));
                return edit.ok_or(OptionError::BadPreference);
            }
            ("fsync", _) => Some(Self::Flush(Flush::Everything)),
            ("nofsync", _) => Some(Self::Flush(Flush::Nothing)),
            ("noprefer", _) => Some(Self::Prefer(None)),
            ("noowner", _) => Some(owner(Role::User, None)),
            ("nogroup", _) => Some(owner(Role::Group, None)),
            ("nomode", _) => Some(Self::Override(OverrideEdit::Mode(Applies::ToFiles, None))),
            ("nodirmode", _) => Some(Self::Override(OverrideEdit::Mode(Applies::ToDirs, None))),
            ("nodefowner", _) => Some(Self::Fallback(Role::User, None)),
            ("nodefgroup", _) => Some(Self::Fallback(Role::Group, None)),
            _ => flag(&name).map(Self::On).or_else(|| {
                let opposite = name.strip_prefix("no").and_then(flag);
                opposite.or_else(|| flag(&format!("no{name}"))).map(Self::Off)
            }),
        };
        match (plain, value) {
            (Some(edit), None) => Ok(edit),
            (Some(_), Some(_)) => Err(OptionError::TakesNoValue { name }),
            (None, _) => Err(OptionError::Unknown(UnknownOption::new(name))),
        }
    }
}

fn account(value: &[u8]) -> Who<'_> {
    let number = str::from_utf8(value).ok().and_then(|text| text.parse().ok());
    // To chown(2), the highest number means "leave as it is".
    let number = number.filter(|number| *number != u32::MAX);
    number.map_or(Who::Name(value), Who::Id)
}

/// The known word that `typed` is probably a slip for.
pub fn nearest<T: AsRef<str>>(typed: &str, known: impl Iterator<Item = T>) -> Option<T> {
    const LONGEST_WORD: usize = 64;
    let typed = Some(typed).filter(|typed| typed.len() <= LONGEST_WORD)?.to_lowercase();
    known
        .filter(|word| word.as_ref().len() <= LONGEST_WORD)
        .map(|word| (strsim::osa_distance(&typed, &word.as_ref().to_lowercase()), word))
        .filter(|(distance, _)| *distance <= typed.len().div_ceil(3))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, word)| word)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(list: &str) -> Result<String, OptionError> {
        let edits = OptionEdit::parse_list(list.as_bytes())?;
        Ok(Options::default().edited(&edits).words().join(","))
    }

    #[test]
    fn no_turns_an_option_off_in_any_case() {
        assert_eq!(words("Remove,YOUNGER,noremove").unwrap(), "younger");
        assert_eq!(words("noexec,nonoexec,nodelta,nocompress,compress").unwrap(), "nodelta");
        assert_eq!(
            words("fsync,defowner=Bin,Prefer=Newer").unwrap(),
            "fsync,prefer=newer,defowner=Bin"
        );
    }

    #[test]
    fn modes_apply_in_turn_until_they_are_turned_off() {
        assert_eq!(
            words("mode=600,nomode,mode=u=rwX,go=rX,remove,Mode=o-r,owner=a,owner=b").unwrap(),
            "remove,owner=b,mode=u=rwX,mode=go=rX,mode=o-r"
        );
        assert!(words("dirmode=rwx").unwrap_err().to_string().contains("needs a mode"));
        assert!(words("remove,go=r").unwrap_err().to_string().contains("unknown option"));
    }

    #[test]
    fn a_slip_names_the_nearest_option() {
        assert!(words("remvoe").unwrap_err().to_string().contains("did you mean remove?"));
        assert!(words("remove=1").unwrap_err().to_string().contains("takes no value"));
        assert!(words("prefer=mine").unwrap_err().to_string().contains("=newer"));
    }
}
