//! `filesync`. This file picks the bases that the flags (`args`) ask for. `base` reconciles each of
//! them, `reporter` prints what happens, and every kind of failure sets a bit of the `status`.

mod args;
mod base;
mod reporter;
mod status;

use self::args::FilesyncArgs;
use self::status::ExitBits;
use crate::cli::common::parse_arguments;
use crate::config::packing_rules::{
    Base, BaseDir, ListItem, ListItemError, PackingRules, append_rules, locate_rules,
};
use crate::fleet::in_runtime;
use crate::fs::read;
use crate::job::{Pattern, Text};
use crate::model::{Bytes, RelPath, cause};

use crate::transport::{Dialer, RemoteShell};
use clap::CommandFactory;
use std::ffi::OsString;
use std::process::ExitCode;

/// Why the arguments and the rules `file` give nothing to reconcile.
#[derive(Debug, thiserror::Error)]
enum BaseChoiceError {
    #[error("\"{name}\" cannot be written, so it is not added to {file}")]
    Unwritable { name: Bytes, file: Bytes },
    #[error("{error}, so it is not added to {file}")]
    BadName { error: ListItemError, file: Bytes },
    #[error("no file/directory names specified, and no such BASE in {file}")]
    NoSuchBase { file: Bytes },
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
            .bases(&rules, &name, sides.as_ref(), &names)
            .map_err(|error| ExitBits::USAGE.because(error))?;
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
            .map_err(|why| ExitBits::USAGE.because(why.to_string()))?;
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

    /// The bases to reconcile, each with all its exceptions. `file` is the name of the rules file.
    fn bases(
        &self,
        rules: &PackingRules,
        file: &Bytes,
        sides: Option<&[BaseDir; 2]>,
        names: &[Bytes],
    ) -> Result<Vec<Base>, BaseChoiceError> {
        let mut bases: Vec<_> = rules
            .bases
            .iter()
            .filter(|base| sides.is_none_or(|sides| base.joins(sides)))
            .cloned()
            .collect();
        if let (Some(sides), [_, ..]) = (sides, names) {
            let picks = |name: &Bytes| match name.contains(&b'\n') || name.is_empty() {
                true => Err(BaseChoiceError::Unwritable { name: name.clone(), file: file.clone() }),
                false => ListItem::of_word(name)
                    .map_err(|error| BaseChoiceError::BadName { error, file: file.clone() }),
            };
            let list = names.iter().map(picks).collect::<Result<Vec<_>, _>>()?.concat();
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
        for base in &mut bases {
            base.ignore.extend(everywhere.iter().cloned());
        }
        if bases.is_empty() {
            Err(BaseChoiceError::NoSuchBase { file: file.clone() })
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
