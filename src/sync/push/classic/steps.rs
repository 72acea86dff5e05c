//! Carries out steps on a classic host, and keeps its server from the harm that it would do.

use super::ClassicPush;
use crate::fs::{Cursor, ScannedFile};
use crate::job::{Flag, Options};
use crate::model::{FileError, Kind, Name, Outcome, Place, State};
use crate::report::{Count, Event, HostActivity};
use crate::sync::push::context::PushContext;
use crate::sync::push::plan::Plan;
use crate::sync::push::reporter::StepReporter;
use crate::sync::push::source::SourceItem;
use crate::sync::push::step::{Existing, Step, StepKind};
use crate::transport::classic::Answered;
use crate::transport::classic::Comparison;
use std::collections::{BTreeMap, HashSet};
use std::io;

impl ClassicPush<'_> {
    fn conclude(
        &mut self,
        reporter: &mut StepReporter<'_>,
        step: Step,
        done: Result<(), FileError>,
    ) -> io::Result<()> {
        for notice in self.client.notices.drain(..) {
            self.push.log.pass_on(&notice);
        }
        reporter.outcome(step, &done.clone().map_or_else(Outcome::Failed, |()| Outcome::Done));
        match (reporter.changed_path(step), done) {
            (Some(changed_path), Ok(())) => self.commands.applied(self.client, changed_path)?,
            (Some(changed_path), Err(_)) => self.commands.withdraw(&changed_path),
            (None, _) => {}
        }
        Ok(())
    }

    /// Removes a directory at a time, the deepest first.
    pub(super) fn remove(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        steps: &[Step],
        reporter: &mut StepReporter<'_>,
    ) -> io::Result<()> {
        let mut by_dir: BTreeMap<Place, BTreeMap<Name, Step>> = BTreeMap::new();
        for step in steps {
            let Place { root, path } = plan.place_of(*step, context.sources);
            by_dir
                .entry(Place { root, path: path.parent().unwrap_or_default() })
                .or_default()
                .extend(path.name().map(|name| (name, *step)));
        }
        for (dir, to_remove) in by_dir.into_iter().rev() {
            let dir = context.host_name(&dir);
            self.commands
                .promise(to_remove.values().filter_map(|step| reporter.changed_path(*step)));
            let errors = self.client.clean(&dir, |name| to_remove.contains_key(&name))?;
            let left = if errors.is_empty() { Ok(Vec::new()) } else { self.names_in(&dir)? };
            for (name, step) in to_remove {
                let stays = left.as_ref().map_or(true, |left| left.contains(&name));
                self.conclude(
                    reporter,
                    step,
                    if stays { Err(errors.join("; ").into()) } else { Ok(()) },
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn put(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        steps: &[Step],
        reporter: &mut StepReporter<'_>,
    ) -> io::Result<()> {
        let (mut configured, mut failed) = (None, HashSet::new());
        for step in steps {
            // The protocol cannot set the time of a directory or link.
            let Step::Item(item, work @ (StepKind::Put(_) | StepKind::Link(_) | StepKind::Adjust)) =
                *step
            else {
                continue;
            };
            if configured.replace(item.root) != Some(item.root) {
                self.client.set_fallbacks(context.options(item.root))?;
            }
            self.commands.promise(reporter.changed_path(*step).into_iter());
            // The server would follow a link that a directory has failed to replace.
            let parent =
                context.sources.path(item).parent().map(|path| Place { root: item.root, path });
            let mut needed = parent
                .into_iter()
                .chain(plan.leaders.get(&item).map(|leader| context.sources.place(*leader)));
            let done = match needed.find(|place| failed.contains(place)) {
                Some(place) => Err(format!("{} did not arrive", context.host_name(&place)).into()),
                None => self.step(context, plan, item, work)?,
            };
            if done.is_err() && work != StepKind::Adjust {
                failed.insert(context.sources.place(item));
            }
            self.conclude(reporter, *step, done)?;
        }
        Ok(())
    }

    /// A classic server empties a directory that is in a file's way, even through a link to it,
    /// and saves only what a regular file replaces.
    fn clear_way(
        &mut self,
        name: &[u8],
        source: &State,
        over: Existing,
        options: &Options,
    ) -> Answered<()> {
        let (saves, is_file) = (options.has(Flag::SaveTargets), source.kind.size().is_some());
        let unsaved = || Ok(Err("protocol 6 cannot save what is there now (savetargets)".into()));
        match over {
            Existing::Dir
                if !options.has(Flag::Force) || self.push.job.exceptions != Default::default() =>
            {
                let mend = if options.has(Flag::Force) {
                    "protocol 6 cannot spare what is excepted in it"
                } else {
                    "-oforce replaces it"
                };
                let is_empty = |names: Vec<_>| {
                    names.is_empty().then_some(()).ok_or(
                        format!("a directory that is not empty is in the way; {mend}").into(),
                    )
                };
                Ok(self.names_in(name)?.and_then(is_empty))
            }
            Existing::SmallFile | Existing::LargeFile if saves && !is_file => unsaved(),
            Existing::Other if saves && !is_file => {
                self.push.log.emit(&Event::Warning {
                    path: name,
                    message: "protocol 6 does not save a symbolic link",
                });
                Ok(Ok(()))
            }
            Existing::Other if is_file && self.are_dirs(&[name.into()])? != [Ok(false)] => {
                match saves {
                    true => unsaved(),
                    false => Ok(self
                        .client
                        .put_link(name, source, b"/nonexistent/rdist", &Options::default())?
                        .map(drop)),
                }
            }
            _ => Ok(Ok(())),
        }
    }

    fn step(
        &mut self,
        context: &PushContext<'_>,
        plan: &Plan,
        item: SourceItem,
        work: StepKind,
    ) -> Answered<()> {
        let Some(source) = context.sources.state(item) else { return Ok(Ok(())) };
        let name = context.host_name(&context.sources.place(item));
        let options = self.roots[item.root.index()]
            .options
            .without(Flag::Compare)
            .without(Flag::Remove)
            .without(Flag::NoDescend);
        let (StepKind::Put(over) | StepKind::Link(over)) = work else {
            return if source.kind.is_dir() {
                self.client.make_dir(&name, source, &options)
            } else {
                self.client.adjust(&name, source, &options)
            };
        };
        if let Err(why) = self.clear_way(&name, source, over, &options)? {
            return Ok(Err(why));
        }
        let Some(leader) = plan.leaders.get(&item) else {
            return self.copy(context, item, &name, &options);
        };
        if (options.has(Flag::SaveTargets) && !over.is_nothing() || over == Existing::Dir)
            && let Err(why) = self.copy(context, item, &name, &options)?
        {
            return Ok(Err(why));
        }
        // The server removes the old file before it knows that it can make the link.
        match self.client.hard_link(&name, &context.host_name(&context.sources.place(*leader)))? {
            Ok(()) => Ok(Ok(())),
            Err(why) => {
                self.push.log.error(&name, &format!("{why}; it is sent as a copy"));
                self.copy(context, item, &name, &options.without(Flag::SaveTargets))
            }
        }
    }

    pub(super) fn put_file(
        &mut self,
        name: &[u8],
        file: &ScannedFile<'_>,
        options: &Options,
    ) -> Answered<Comparison> {
        let sent = match self.push.open_source(*file, None, &mut Cursor::default()) {
            Ok((outgoing, state)) => self.client.put_file(name, &outgoing, &state, options)?,
            Err(error) => Err(file.unreadable(&error)),
        };
        Ok(sent)
    }

    fn copy(
        &mut self,
        context: &PushContext<'_>,
        item: SourceItem,
        name: &[u8],
        options: &Options,
    ) -> Answered<()> {
        let Some(source) = context.sources.state(item) else { return Ok(Ok(())) };
        match &source.kind {
            Kind::Dir => self.client.make_dir(name, source, options),
            Kind::Link(target) => {
                Ok(self.client.put_link(name, source, target, options)?.map(drop))
            }
            kind => {
                self.push.log.host.counters.begin(HostActivity::Transferring(name.into()));
                let sent = context.sources.file(item, |file| self.put_file(name, file, options));
                self.push.log.host.counters.add(Count::Bytes, kind.size().unwrap_or(0));
                Ok(sent.unwrap_or(Ok(Err("protocol 6 cannot carry it".into())))?.map(drop))
            }
        }
    }
}
