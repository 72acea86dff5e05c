//! The jobs that the command line selects.

use super::args::{RdistArgs, bytes};
use super::error::RdistError;
use crate::config::distfile::{
    Distfile, HostListSource, HostSelection, Variables, from_arguments, idle_commands, only_names,
    read_distfile, read_host_lists,
};
use crate::fleet::Unselected;
use crate::fs::read;
use crate::job::{Flag, Job, OptionEdit, Options, SHORT_OPTIONS};
use crate::model::Bytes;
use clap::ArgMatches;

impl RdistArgs {
    pub fn edits(&self, matches: &ArgMatches) -> Result<Vec<OptionEdit>, RdistError> {
        let letters = SHORT_OPTIONS
            .iter()
            .filter(|(_, flag)| matches.get_flag(flag.name()))
            .map(|(_, flag)| OptionEdit::On(*flag));
        let lists = bytes(&self.options)
            .iter()
            .map(|list| OptionEdit::parse_list(list))
            .collect::<Result<Vec<_>, _>>()?;
        Ok(letters
            .chain(lists.concat())
            .chain((self.check || self.diff).then_some(OptionEdit::On(Flag::Verify)))
            .collect())
    }

    /// Reads the distfile, or the rule of `-c`, with the variables of the command line.
    /// `earlier` is how it was last read, since standard input cannot be read again.
    pub fn read_rules(
        &self,
        edits: &[OptionEdit],
        earlier: Option<&Distfile>,
    ) -> Result<Distfile, RdistError> {
        let mut variables = Variables::given(&bytes(&self.definitions))?;
        let lists = bytes(&self.host_lists);
        let lists = lists.iter().map(HostListSource::parse).collect::<Result<Vec<_>, _>>()?;
        let from_input = lists.iter().filter(|list| list.is_standard_input()).count();
        if from_input + usize::from(self.distfile.as_ref().is_some_and(|name| name == "-")) > 1 {
            return Err(RdistError::InputReadTwice);
        }
        match earlier {
            Some(earlier) if from_input > 0 => variables = earlier.given_variables(),
            _ => read_host_lists(&lists, &mut variables)?,
        }
        if self.command_line {
            return Ok(from_arguments(&bytes(&self.names), variables, edits)?);
        }
        let usual = || {
            ["distfile", "Distfile"]
                .into_iter()
                .find(|name| std::path::Path::new(name).exists())
                .map(Bytes::from)
        };
        let name = self.distfile.clone().map(Bytes::from).or_else(usual);
        Ok(read_distfile(&read::text(&name.ok_or(RdistError::NoDistfile)?)?, variables, edits)?)
    }

    /// The selected jobs and, if labels select them, what an undo must know of the others.
    pub fn jobs(
        &self,
        distfile: &mut Distfile,
        edits: &[OptionEdit],
        warn: &dyn Fn(String),
    ) -> Result<(Vec<Job>, Option<Unselected>), RdistError> {
        let selection = HostSelection::new(&self.hosts, &self.skip, distfile)?;
        let (mut jobs, mut unselected) = (std::mem::take(&mut distfile.jobs), None);
        let names = bytes(&self.names);
        // A host to skip may well be in none of the rules that the names pick.
        let idle_skips = selection.idle_skips(&jobs);
        if !self.command_line {
            let label = |name: &&Bytes| jobs.iter().any(|job| job.label.as_ref() == Some(name));
            if (self.undo.is_some() || self.history) && !names.is_empty() {
                if let Some(name) = names.iter().find(|name| !label(name)) {
                    let name = name.clone();
                    return Err(if self.history {
                        RdistError::HistoryNeedsLabel { name }
                    } else {
                        RdistError::UndoNeedsLabel { name }
                    });
                }
                let is_named =
                    |job: &&Job| job.label.as_ref().is_some_and(|label| names.contains(label));
                unselected = Some(Unselected(
                    jobs.iter().filter(|job| !is_named(job)).map(Job::identity).collect(),
                ));
            }
            let idle: Vec<_> = jobs.iter().map(|job| (job.key, idle_commands(job))).collect();
            only_names(&mut jobs, &names)?;
            let is_selected =
                |key| self.undo.is_none() && !self.history && jobs.iter().any(|job| job.key == key);
            for (key, warnings) in idle {
                if !warnings.is_empty() && is_selected(key) {
                    for warning in warnings {
                        warn(format!("warning: {warning}"));
                    }
                }
            }
        }
        for word in selection.idle_picks(&jobs).into_iter().chain(idle_skips) {
            warn(format!("warning: no rule has the host {word}"));
        }
        selection.narrow(&mut jobs);
        let two_way = jobs.iter().any(|job| job.any(Flag::TwoWay));
        match (self.interactive, Options::default().edited(edits).prefer) {
            (true, _) if !two_way => Err(RdistError::InteractiveNeedsTwoWay),
            (_, Some(_)) if !two_way => Err(RdistError::PreferNeedsTwoWay),
            _ => Ok((jobs, unselected)),
        }
    }
}
