//! `filesync`: its flags, and which bases they pick.

mod base;
mod reporter;

use crate::cli::common::{complain, parse_arguments};
use crate::config::packing_rules::{
    Base, BaseDir, ListItem, PackingRules, append_rules, locate_rules,
};
use crate::fleet::in_runtime;
use crate::fs::read;
use crate::job::{Pattern, Prefer, Text};
use crate::model::{Bytes, RelPath, Side, cause};
use crate::sys::Cancel;
use crate::transport::{Dialer, RemoteShell};
use clap::{ArgAction, CommandFactory, Parser};
use std::ffi::OsString;
use std::process::ExitCode;

/// The exit status: one bit for each kind of trouble.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct ExitBits(u8);

impl ExitBits {
    const PENDING: Self = Self(1);
    const CONFLICTS: Self = Self(2);
    const MISSING: Self = Self(4);
    const PERMISSION: Self = Self(8);
    const FILES: Self = Self(16);
    const USAGE: Self = Self(32);
    const NO_BASE: Self = Self(64);
    const OTHER: Self = Self(128);

    fn add(&mut self, other: Self) {
        self.0 |= other.0;
    }

    /// Reports an error of this kind.
    fn because(self, why: impl std::fmt::Display) -> Self {
        complain("filesync", &format!("ERROR: {why}"));
        self
    }
}

/// Keeps pairs of directories the same, whichever side was changed.
#[derive(Parser)]
#[command(
    name = "filesync",
    version,
    disable_help_flag = true,
    override_usage = "filesync [-aehmnqvy] [-r DIR]... [-f WINNER] [-o SIDE]\n       filesync [-aehmnqvy] -s DIR -d DIR NAME..."
)]
struct FilesyncArgs {
    /// Files and directories to add to the rules, and to reconcile
    #[arg(value_name = "NAME", requires_all = ["source", "destination"])]
    names: Vec<OsString>,
    /// The source directory, or host:dir
    #[arg(short = 's', value_name = "DIR", requires = "destination")]
    source: Option<OsString>,
    /// The destination directory, or host:dir
    #[arg(short = 'd', value_name = "DIR", requires = "source")]
    destination: Option<OsString>,
    /// Reconcile only what is beneath this
    #[arg(short = 'r', value_name = "DIR")]
    restrictions: Vec<OsString>,
    /// Settle conflicts in favour of src, dst, old or new
    #[arg(short = 'f', value_name = "WINNER", value_parser = winner)]
    force: Option<Prefer>,
    /// Let changes cross only from src, or only from dst
    #[arg(short = 'o', value_name = "SIDE", value_parser = side)]
    one_way: Option<Side>,
    /// Carry ACLs and other extended attributes
    #[arg(short = 'a')]
    acls: bool,
    /// Everything must agree: modes, owners and groups
    #[arg(short = 'e')]
    everything: bool,
    /// Halt at the first file that cannot be changed
    #[arg(short = 'h')]
    halt: bool,
    /// Give copies the modification time of the original
    #[arg(short = 'm')]
    keep_times: bool,
    /// Change nothing
    #[arg(short = 'n')]
    no_touch: bool,
    /// Do not list the actions
    #[arg(short = 'q')]
    quiet: bool,
    /// Say why each action is taken
    #[arg(short = 'v')]
    verbose: bool,
    /// Do not ask before deleting much
    #[arg(short = 'y')]
    yes: bool,
    /// The remote shell for host:dir [default: OpenSSH]
    #[arg(short = 'P', value_name = "RSH")]
    shell: Option<OsString>,
    /// The command that starts the server on a host
    #[arg(short = 'p', value_name = "RDISTD")]
    server: Option<OsString>,
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
    /// Not a flag: it ends the run that these arguments start.
    #[arg(skip)]
    cancel: Cancel,
}

fn starts(word: &str, whole: &[&str]) -> bool {
    !word.is_empty() && whole.iter().any(|whole| whole.starts_with(word))
}

fn side(word: &str) -> Result<Side, &'static str> {
    let sides = [(["src", "source"], Side::Here), (["dst", "destination"], Side::There)];
    sides
        .into_iter()
        .find(|(names, _)| starts(word, names))
        .map(|(_, side)| side)
        .ok_or("expected src or dst")
}

fn winner(word: &str) -> Result<Prefer, &'static str> {
    match side(word) {
        Ok(side) => Ok([Prefer::Src, Prefer::Dst][side]),
        Err(_) if starts(word, &["older"]) => Ok(Prefer::Older),
        Err(_) if starts(word, &["newer"]) => Ok(Prefer::Newer),
        Err(_) => Err("expected src, dst, old or new"),
    }
}

/// The entry point of `filesync`.
pub fn filesync() -> ExitCode {
    let arguments = match parse_arguments::<FilesyncArgs>(
        FilesyncArgs::command(),
        std::env::args_os(),
        ExitBits::USAGE.0,
    ) {
        Ok((arguments, _)) => arguments,
        Err(status) => return status,
    };
    let status = in_runtime(&arguments.cancel.clone(), move || {
        arguments.run().unwrap_or_else(|status| status)
    });
    ExitCode::from(status.unwrap_or_else(|error| ExitBits::OTHER.because(cause(&error))).0)
}

impl FilesyncArgs {
    fn run(&self) -> Result<ExitBits, ExitBits> {
        let name = locate_rules();
        let exists = name.as_path().symlink_metadata().is_ok();
        let text = if exists {
            read::text(&name)
        } else {
            Ok(Text { name: name.clone(), bytes: Vec::new() })
        };
        let text = text.map_err(|why| ExitBits::FILES.because(why))?;
        let rules = PackingRules::parse(&text).map_err(|why| ExitBits::FILES.because(why))?;
        let location = |word: &OsString| {
            BaseDir::parse(&Bytes::from(word.clone())).map_err(|why| ExitBits::USAGE.because(why))
        };
        let sides = self
            .source
            .as_ref()
            .zip(self.destination.as_ref())
            .map(|(a, b)| Ok([location(a)?, location(b)?]))
            .transpose()?;
        // The shell has expanded its own wildcards, so a name that exists means itself.
        let literal = |name: Bytes| {
            let has_it = |side: &BaseDir| {
                side.host.is_none()
                    && side.dir.as_path().join(name.as_path()).symlink_metadata().is_ok()
            };
            if sides.iter().flatten().any(has_it) { Pattern::exact(&name).0 } else { name }
        };
        let names: Vec<Bytes> = self.names.iter().cloned().map(Bytes::from).map(literal).collect();
        let bases = self
            .bases(&rules, sides.as_ref(), &names)
            .map_err(|why| ExitBits::USAGE.because(format!("{why} {name}")))?;
        let restrictions = self.restrictions.iter().map(location).collect::<Result<Vec<_>, _>>()?;
        let mut status = ExitBits::default();
        for restriction in restrictions
            .iter()
            .filter(|dir| bases.iter().all(|base| restricted(base, dir).is_none()))
        {
            status
                .add(ExitBits::MISSING.because(format!("-r {} is in no BASE", restriction.name())));
        }
        let shell = RemoteShell::choose(self.shell.clone().map(Bytes::from), &["RDIST_RSH", "RSH"])
            .map_err(|why| ExitBits::USAGE.because(why))?;
        let dialer = Dialer {
            cancel: self.cancel.clone(),
            ..Dialer::new(shell, self.server.clone().map(Bytes::from), Dialer::DEFAULT_TIMEOUT)
        };
        for base in bases.iter().filter(|base| !base.list.is_empty()) {
            let within: Vec<_> =
                restrictions.iter().filter_map(|dir| restricted(base, dir)).collect();
            let halted = self.halt && status.0 & (ExitBits::FILES.0 | ExitBits::PERMISSION.0) != 0;
            if !halted && (restrictions.is_empty() || !within.is_empty()) {
                status.add(base::reconcile(self, &dialer, base, within));
            }
        }
        if let Some(sides) = sides.filter(|_| !self.no_touch && status.0 & ExitBits::NO_BASE.0 == 0)
            && let Err(error) = append_rules(&text, &rules, &sides, &names)
        {
            status.add(
                ExitBits::FILES
                    .because(format!("cannot write the rules file {name}: {}", cause(&error))),
            );
        }
        Ok(status)
    }

    /// The bases to reconcile, each with all its exceptions. An error is followed by the file's name.
    fn bases(
        &self,
        rules: &PackingRules,
        sides: Option<&[BaseDir; 2]>,
        names: &[Bytes],
    ) -> Result<Vec<Base>, String> {
        let mut bases: Vec<_> = rules
            .bases
            .iter()
            .filter(|base| sides.is_none_or(|sides| base.joins(sides)))
            .cloned()
            .collect();
        if let (Some(sides), [_, ..]) = (sides, names) {
            let picks = |name: &Bytes| match name.contains(&b'\n') || name.is_empty() {
                true => Err(format!("\"{name}\" cannot be written")),
                false => ListItem::of_word(name),
            };
            let list = names
                .iter()
                .map(picks)
                .collect::<Result<Vec<_>, _>>()
                .map_err(|why| format!("{why}, so it is not added to"))?
                .concat();
            bases = vec![Base {
                sides: sides.clone(),
                list,
                ignore: bases.pop().map(|base| base.ignore).unwrap_or_default(),
            }];
        }
        let own_files =
            [".packingrules", ".filesync-base"].map(|name| ListItem::Name(Pattern(name.into())));
        let own_files = own_files.into_iter().filter(|_| rules.bases.is_empty());
        let everywhere: Vec<_> = rules.ignore.iter().cloned().chain(own_files).collect();
        bases.iter_mut().for_each(|base| base.ignore.extend(everywhere.iter().cloned()));
        if bases.is_empty() {
            Err("no file/directory names specified, and no such BASE in".into())
        } else {
            Ok(bases)
        }
    }
}

/// What `-r dir` leaves of a base: a path beneath either side, or all of it.
fn restricted(base: &Base, dir: &BaseDir) -> Option<Pattern> {
    let within =
        |side: &BaseDir| dir.beneath(side).or_else(|| side.beneath(dir).map(|_| RelPath::ROOT));
    base.sides.iter().find_map(within).map(|path| Pattern::exact(&path))
}
