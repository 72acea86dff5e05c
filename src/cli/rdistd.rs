//! `rdistd`: its flags make a policy, and the handshake picks the server to run under it.

use super::common::{complain, parse_arguments, print};
use crate::fs::{Access, Confinement, WritePolicy, machine};
use crate::model::cause;
use crate::protocol::classic::Dialect;
use crate::protocol::{Port, Protocol, StartedFor, handshake};
use crate::report::route_debug_messages;
use crate::server::classic::serve_classic;
use crate::server::{CommandPolicy, ServerPolicy, join, serve_framed};
use crate::sys::{self, Heartbeat};
use crate::transport::Dialer;
use clap::{CommandFactory, Parser};
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

/// The server that rdist starts on each host.
#[derive(Parser)]
#[command(name = "rdistd", version, override_usage = "rdistd -S [OPTIONS]")]
struct RdistdArgs {
    /// Serve a client on standard input and output
    #[arg(short = 'S', required_unless_present_any = ["digest", "completions"])]
    serve: bool,
    /// Touch nothing outside this directory
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Refuse rules that have commands
    #[arg(long)]
    no_commands: bool,
    /// Refuse rules that could change anything
    #[arg(long)]
    read_only: bool,
    /// Start relative names and commands in this home, but keep this user's own state
    #[arg(long, value_name = "DIR")]
    home: Option<PathBuf>,
    /// Take a protocol 6 client for OpenBSD's, which escapes names
    #[arg(long)]
    openbsd: bool,
    /// Give up after this much silence from the client; 0 for never
    #[arg(short = 't', value_name = "SECONDS", default_value_t = Dialer::DEFAULT_TIMEOUT)]
    timeout: u32,
    /// Write debugging messages to standard error
    #[arg(short = 'D')]
    debug: bool,
    /// Print this program's own digest, by which a client checks a copy
    #[arg(long, exclusive = true)]
    digest: bool,
}

/// What ends `rdistd` with one message and status 1.
#[derive(Debug, thiserror::Error)]
enum RdistdError {
    #[error("--root {}: {}", .dir.display(), cause(.error))]
    Root { dir: PathBuf, error: io::Error },
    #[error("{}", cause(.0))]
    Io(#[from] io::Error),
}

enum Ending {
    Complete,
    /// Its session was a further channel of another server. A wrapper must not take its end for
    /// that of a successful run.
    HandedOver,
}

/// The entry point of `rdistd`.
pub fn rdistd() -> ExitCode {
    let arguments =
        match parse_arguments::<RdistdArgs>(RdistdArgs::command(), std::env::args_os(), 1) {
            Ok((arguments, _)) => arguments,
            Err(status) => return status,
        };
    match if arguments.digest { print_digest() } else { arguments.serve() } {
        Ok(Ending::Complete) => ExitCode::SUCCESS,
        Ok(Ending::HandedOver) => ExitCode::from(3),
        Err(error) => {
            complain("rdistd", &error);
            ExitCode::FAILURE
        }
    }
}

fn print_digest() -> Result<Ending, RdistdError> {
    print(format!("{}\n", blake3::hash(&std::fs::read(sys::own_program()?)?)).as_bytes());
    Ok(Ending::Complete)
}

impl RdistdArgs {
    fn policy(&self) -> Result<ServerPolicy, RdistdError> {
        let confinement = |dir: &PathBuf| {
            Confinement::around(dir).map_err(|error| RdistdError::Root { dir: dir.clone(), error })
        };
        Ok(ServerPolicy {
            is_in_client: false,
            access: Access {
                writes: if self.read_only { WritePolicy::Refused } else { WritePolicy::Allowed },
                confinement: self.root.as_ref().map(confinement).transpose()?.unwrap_or_default(),
                heartbeat: Heartbeat::default(),
            },
            commands: if self.no_commands {
                CommandPolicy::Refused
            } else {
                CommandPolicy::Allowed
            },

            idle_timeout: (self.timeout > 0).then(|| Duration::from_secs(self.timeout.into())),
        })
    }

    fn serve(&self) -> Result<Ending, RdistdError> {
        if let Some(dir) = &self.home {
            machine::set_login_home(dir.clone().into());
        }
        let policy = self.policy()?;
        if self.debug {
            route_debug_messages(|line| complain("rdistd", line));
        }
        policy.access.heartbeat.cancel.on_signals();
        sys::allow_many_files();

        let mut port = Port::standard(policy.idle_timeout, &policy.access.heartbeat)?;
        let protocol = match handshake::accept(&mut port)? {
            StartedFor::Serve(protocol) => protocol,
            StartedFor::Join(ticket) => return Ok(join(ticket).map(|()| Ending::HandedOver)?),
        };
        machine::start_workers();
        tracing::debug!(?protocol, ?policy, "serving");
        let served = match protocol {
            Protocol::Framed => serve_framed(port, &policy),
            Protocol::Classic => serve_classic(
                port,
                &policy,
                if self.openbsd { Dialect::OpenBsd } else { Dialect::Rdist6 },
            ),
        };
        Ok(served.map(|()| Ending::Complete)?)
    }
}
