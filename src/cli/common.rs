//! What the four programs share: reading arguments, and writing to the user.

use crate::report::TerminalProbe;
use crate::sys;
use clap::{ArgMatches, Command, FromArgMatches};
use std::ffi::OsString;
use std::fmt::Display;
use std::io::Write;
use std::process::ExitCode;

/// Why a flag's value is refused. clap puts the flag and the value before the message.
#[derive(Debug, thiserror::Error)]
pub enum FlagValueError {
    #[error("expected bytes a second, as in 500K or 10M")]
    Rate,
    #[error("expected a time, as in 90s, 10m or 1h")]
    Interval,
    #[error("expected src or dst")]
    Side,
    #[error("expected src, dst, old or new")]
    Winner,
}

/// Writes a message for the user, whether or not anybody is there to read it.
pub fn complain(program: &str, message: &(impl Display + ?Sized)) {
    let _ = writeln!(std::io::stderr(), "{program}: {message}");
}

pub fn print(text: &[u8]) {
    let _ = std::io::stdout().write_all(text);
}

/// Reads a program's arguments. The error is the status to leave with: `usage` after a mistake,
/// and success after help or completions.
pub fn parse_arguments<T: FromArgMatches>(
    command: Command,
    arguments: impl IntoIterator<Item = OsString>,
    usage: u8,
) -> Result<(T, ArgMatches), ExitCode> {
    let completions = clap::Arg::new("completions")
        .long("completions")
        .value_name("SHELL")
        .value_parser(clap::value_parser!(clap_complete::Shell))
        .exclusive(true)
        .help("Print the completions for a shell");
    let mut command = command.arg(completions).args_override_self(true);
    let leave = |error: clap::Error| {
        let _ = error.print();
        ExitCode::from(if error.use_stderr() { usage } else { 0 })
    };
    let matches = command.try_get_matches_from_mut(arguments).map_err(leave)?;
    if let Some(shell) = matches.get_one::<clap_complete::Shell>("completions") {
        let (name, mut script) = (command.get_name().to_owned(), Vec::new());
        clap_complete::generate(*shell, &mut command, name, &mut script);
        print(&script);
        return Err(ExitCode::SUCCESS);
    }
    Ok((T::from_arg_matches(&matches).map_err(leave)?, matches))
}

pub const TERMINAL: TerminalProbe =
    TerminalProbe { columns: sys::terminal_columns, echoes: sys::terminal_echoes };
