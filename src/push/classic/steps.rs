//! Carries out steps on a classic host, and keeps its server from the harm that it would do.

use super::ClassicPush;
use crate::classic::Verdict;
use crate::job::{Flag, Options};
use crate::push::outcomes::Narrator;
use crate::push::plan::{Over, Plan, Scene, Step, Work};
use crate::push::source::Item;
use crate::report::{Count, Event};
use crate::tree::{Kind, Name, Outcome, Place, State};
use std::collections::{BTreeMap, HashSet};
use std::io;

impl ClassicPush<'_> {
    fn conclude(
        &mut self,
        narrator: &mut Narrator<'_>,
        step: Step,
        done: Result<(), String>,
    ) -> io::Result<()> {
        self.client.notices.drain(..).for_each(|notice| self.push.log.pass_on(&notice));
        narrator.outcome(step, &done.clone().map_or_else(Outcome::Failed, |()| Outcome::Done));
        match (narrator.subject(step), done) {
            (Some(subject), Ok(())) => self.commands.landed(self.client, subject)?,
            (Some(subject), Err(_)) => self.commands.withdraw(&subject),
            (None, _) => {}
        }
        Ok(())
    }

    /// Removes a directory at a time, the deepest first.
    pub(super) fn remove(
        &mut self,
        scene: &Scene<'_>,
        plan: &Plan,
        steps: &[Step],
        narrator: &mut Narrator<'_>,
    ) -> io::Result<()> {
        let mut by_dir: BTreeMap<Place, BTreeMap<Name, Step>> = BTreeMap::new();
        for step in steps {
            let Place { root, path } = plan.place_of(*step, scene.sources);
            by_dir
                .entry(Place { root, path: path.parent().unwrap_or_default() })
                .or_default()
                .extend(path.name().map(|name| (name, *step)));
        }
        for (dir, doomed) in by_dir.into_iter().rev() {
            let dir = scene.host_name(&dir);
            self.commands.promise(doomed.values().filter_map(|step| narrator.subject(*step)));
            let errors = self.client.clean(&dir, |name| doomed.contains_key(&name))?;
            let left = if errors.is_empty() { Ok(Vec::new()) } else { self.names_in(&dir)? };
            for (name, step) in doomed {
                let stays = left.as_ref().map_or(true, |left| left.contains(&name));
                self.conclude(narrator, step, if stays { Err(errors.join("; ")) } else { Ok(()) })?;
            }
        }
        Ok(())
    }

    pub(super) fn put(
        &mut self,
        scene: &Scene<'_>,
        plan: &Plan,
        steps: &[Step],
        narrator: &mut Narrator<'_>,
    ) -> io::Result<()> {
        let (mut configured, mut failed) = (None, HashSet::new());
        for step in steps {
            // The protocol cannot set the time of a directory or link.
            let Step::Item(item, work @ (Work::Put(_) | Work::Link(_) | Work::Adjust)) = *step
            else {
                continue;
            };
            if configured.replace(item.root) != Some(item.root) {
                self.client.set_fallbacks(scene.options(item.root))?;
            }
            self.commands.promise(narrator.subject(*step).into_iter());
            // The server would follow a link that a directory has failed to replace.
            let parent =
                scene.sources.path(item).parent().map(|path| Place { root: item.root, path });
            let mut needed = parent
                .into_iter()
                .chain(plan.leaders.get(&item).map(|leader| scene.sources.place(*leader)));
            let done = match needed.find(|place| failed.contains(place)) {
                Some(place) => Err(format!("{} did not arrive", scene.host_name(&place))),
                None => self.step(scene, plan, item, work)?,
            };
            failed
                .extend((done.is_err() && work != Work::Adjust).then(|| scene.sources.place(item)));
            self.conclude(narrator, *step, done)?;
        }
        Ok(())
    }

    /// A classic server empties a directory that is in a file's way, even through a link to it,
    /// and saves only what a regular file replaces.
    fn clear_way(
        &mut self,
        name: &[u8],
        source: &State,
        over: Over,
        options: &Options,
    ) -> Verdict<()> {
        let (saves, is_file) = (options.has(Flag::SaveTargets), source.kind.size().is_some());
        let unsaved = || Ok(Err("protocol 6 cannot save what is there now (savetargets)".into()));
        match over {
            Over::Dir
                if !options.has(Flag::Force) || self.push.job.exceptions != Default::default() =>
            {
                let mend = if options.has(Flag::Force) {
                    "protocol 6 cannot spare what is excepted in it"
                } else {
                    "-oforce replaces it"
                };
                let is_empty = |names: Vec<_>| {
                    names
                        .is_empty()
                        .then_some(())
                        .ok_or(format!("a directory that is not empty is in the way; {mend}"))
                };
                Ok(self.names_in(name)?.and_then(is_empty))
            }
            Over::SmallFile | Over::LargeFile if saves && !is_file => unsaved(),
            Over::Other if saves && !is_file => {
                self.push.log.emit(&Event::Warning {
                    path: name,
                    message: "protocol 6 does not save a symbolic link",
                });
                Ok(Ok(()))
            }
            Over::Other if is_file && self.are_dirs(&[name.into()])? != [Ok(false)] => {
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

    fn step(&mut self, scene: &Scene<'_>, plan: &Plan, item: Item, work: Work) -> Verdict<()> {
        let Some(source) = scene.sources.state(item) else { return Ok(Ok(())) };
        let name = scene.host_name(&scene.sources.place(item));
        let options = self.roots[item.root.index()]
            .options
            .without(Flag::Compare)
            .without(Flag::Remove)
            .without(Flag::NoDescend);
        let (Work::Put(over) | Work::Link(over)) = work else {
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
            return self.copy(scene, item, &name, &options);
        };
        if (options.has(Flag::SaveTargets) && !over.is_nothing() || over == Over::Dir)
            && let Err(why) = self.copy(scene, item, &name, &options)?
        {
            return Ok(Err(why));
        }
        // The server removes the old file before it knows that it can make the link.
        match self.client.hard_link(&name, &scene.host_name(&scene.sources.place(*leader)))? {
            Ok(()) => Ok(Ok(())),
            Err(why) => {
                self.push.log.error(&name, &format!("{why}; it is sent as a copy"));
                self.copy(scene, item, &name, &options.without(Flag::SaveTargets))
            }
        }
    }

    fn copy(
        &mut self,
        scene: &Scene<'_>,
        item: Item,
        name: &[u8],
        options: &Options,
    ) -> Verdict<()> {
        let Some(source) = scene.sources.state(item) else { return Ok(Ok(())) };
        match &source.kind {
            Kind::Dir => self.client.make_dir(name, source, options),
            Kind::Link(target) => {
                Ok(self.client.put_link(name, source, target, options)?.map(drop))
            }
            kind => {
                let sent =
                    scene.sources.file(item, |file| self.client.put_file(name, file, options));
                self.push.log.host.tally.add(Count::Bytes, kind.size().unwrap_or(0));
                Ok(sent.unwrap_or(Ok(Err("protocol 6 cannot carry it".into())))?.map(drop))
            }
        }
    }
}
