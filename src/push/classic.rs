//! A push to a classic server. Its answers are made into listings, so that the same planner decides.

use super::compare::{Contents, Verdict, compare};
use super::outcomes::Narrator;
use super::plan::{Over, Plan, Planner, Purpose, Scene, Step, Work};
use super::run::{Preview, Push, Session, Vote};
use super::source::{Item, Sources};
use crate::classic::{Client, Dialect, Probe, Trial};
use crate::disk::{Effect, LONGEST_FILES, Subject, files_list, machine};
use crate::job::{Flag, Flush, HookKind, Hooks, Job, Options, Root};
use crate::report::{Count, Event, Fault};
use crate::tree::{
    Bytes, Entry, Found, Kind, Listing, Name, Outcome, Place, Powers, RelPath, Role, RootId, State,
    join, printable,
};
use crate::wire::Stop;
use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Range;

/// The name of something that the rule asks for and a server of this dialect cannot do.
pub fn lacking(job: &Job, preview: Preview, dialect: Dialect) -> Option<&'static str> {
    use Flag::*;
    let rdist6 = dialect == Dialect::Rdist6;
    let own: &[Flag] = if rdist6 { &[History, UpdatePerm] } else { &[Sparse] };
    let flag = [TwoWay, Atomic, Journal, Xattrs, Devices]
        .iter()
        .chain(own)
        .find(|flag| job.any(**flag))
        .map(|flag| flag.name());
    let any = |test: &dyn Fn(&Root) -> bool| job.targets.iter().any(|target| test(&target.root));
    let others = [
        (job.hooks.iter().any(|hook| hook.kind == HookKind::Prespecial), "prespecial"),
        (preview == Preview::Diffs, "--diff"),
        (any(&|root| root.options.flush == Flush::Everything), "fsync"),
        (rdist6 && any(&|root| root.options.default_user.is_some()), "defowner"),
        (rdist6 && any(&|root| root.options.default_group.is_some()), "defgroup"),
        (any(&|root| root.base.starts_with(crate::job::STATE_TILDE)), "~@state"),
    ];
    flag.or(others.into_iter().find(|(asked, _)| *asked).map(|(_, name)| name))
}

pub fn needs_our_server(feature: &str) -> Stop {
    Stop::Refused(format!("{feature} needs our rdistd, and the host's speaks only protocol 6"))
}

pub struct ClassicPush<'a> {
    push: Push<'a>,
    client: &'a mut Client,
    roots: &'a [Root],
    hooks: Hooks,
    changed: Vec<Subject>,
}

/// The outer error ends the session, the inner one the step.
type Done = crate::classic::Verdict<()>;

impl<'a> ClassicPush<'a> {
    pub fn new(push: Push<'a>, client: &'a mut Client, roots: &'a [Root]) -> Result<Self, Stop> {
        match lacking(push.job, push.preview, client.dialect) {
            Some(feature) => Err(needs_our_server(feature)),
            None => Ok(Self {
                push,
                client,
                roots,
                hooks: Hooks::new(&push.job.hooks),
                changed: Vec::new(),
            }),
        }
    }

    fn name(&self, root: RootId, path: &RelPath) -> Bytes {
        self.roots[root.index()].name(path)
    }

    /// The protocol does not say who the server runs as; the owner of its home is taken for that.
    fn powers(&mut self) -> io::Result<Powers> {
        let numeric = Options::default().with(Flag::NumChkOwner).with(Flag::NumChkGroup);
        let mut own = Vec::new();
        for options in [Options::default(), numeric] {
            match self.client.probe(&["~/.".into()], &options)?.pop() {
                Some(Probe::Exists(home)) => {
                    own.extend([(Role::User, home.attrs.user), (Role::Group, home.attrs.group)])
                }
                _ => return Ok(Powers::Root),
            }
        }
        let is_root = own
            .iter()
            .any(|(role, owner)| *role == Role::User && owner.who() == crate::tree::Who::Id(0));
        Ok(if is_root { Powers::Root } else { Powers::Only(own) })
    }

    fn are_dirs(&mut self, paths: &[Bytes]) -> io::Result<Vec<bool>> {
        let inside: Vec<Bytes> = paths.iter().map(|path| join(path, b".").into()).collect();
        Ok(self
            .client
            .probe(&inside, &Options::default())?
            .iter()
            .map(|probe| matches!(probe, Probe::Exists(_)))
            .collect())
    }

    /// What is at each path, which comes with the source's state for it if there is one.
    fn look(
        &mut self,
        scene: &Scene<'_>,
        root: RootId,
        paths: &[(RelPath, Option<&State>)],
    ) -> io::Result<Vec<Option<Found>>> {
        let options = self.roots[root.index()].options;
        let names: Vec<_> = paths.iter().map(|(path, _)| self.name(root, path)).collect();
        let probes = self.client.probe(&names, &options)?;
        // Whatever is about to be acted on has to be asked whether it is a directory.
        let doubtful = |at: &usize| match (&probes[*at], paths[*at].1) {
            (Probe::Exists(host), Some(source)) => {
                compare(
                    source,
                    Some(&Found::Present(host.clone())),
                    Contents::Unknown,
                    scene.terms(root),
                ) != Verdict::UpToDate
            }
            (probe, _) => matches!(probe, Probe::Exists(_)),
        };
        let doubtful: Vec<usize> = (0..paths.len()).filter(doubtful).collect();
        let answers =
            self.are_dirs(&doubtful.iter().map(|at| names[*at].clone()).collect::<Vec<_>>())?;
        let dirs: HashSet<usize> = doubtful
            .into_iter()
            .zip(answers)
            .filter_map(|(at, is_dir)| is_dir.then_some(at))
            .collect();
        let mut all = Vec::new();
        for (at, probe) in probes.into_iter().enumerate() {
            let source = paths[at].1;
            all.push(match probe {
                Probe::Absent => None,
                Probe::Skipped => Some(Found::Excepted),
                Probe::Failed(why) => Some(Found::Unreadable(why.into())),
                Probe::Link => Some(self.link_at(&names[at], source, scene.sources)?),
                Probe::Exists(mut host) => {
                    // Neither a directory's time nor a file's inode can be seen or set.
                    host.stamp = source.map_or(host.stamp, |source| source.stamp);
                    if dirs.contains(&at) {
                        (host.kind, host.mtime) =
                            (Kind::Dir, source.map_or(host.mtime, |source| source.mtime));
                    }
                    Some(Found::Present(host))
                }
            });
        }
        Ok(all)
    }

    /// A link cannot be read, only offered another target. One that differs is given an empty one.
    fn link_at(
        &mut self,
        name: &[u8],
        source: Option<&State>,
        sources: &Sources,
    ) -> io::Result<Found> {
        let Some(model) = source.or_else(|| sources.items().find_map(|(_, found)| found.state()))
        else {
            return Ok(Found::Excepted);
        };
        let other = Found::Present(State {
            kind: Kind::Link(Box::default()),
            mtime: Default::default(),
            ..model.clone()
        });
        let Some(Kind::Link(target)) = source.map(|source| &source.kind) else { return Ok(other) };
        Ok(
            match self.client.put_link(
                name,
                model,
                target,
                &Options::default().with(Flag::Verify),
            )? {
                Ok(Trial::Same) => Found::Present(model.clone()),
                Ok(Trial::Different) => other,
                Err(why) => Found::Unreadable(why.into()),
            },
        )
    }

    fn names_in(&mut self, dir: &[u8]) -> io::Result<Result<Vec<Name>, String>> {
        let mut names = Vec::new();
        let errors = self.client.clean(dir, |name| {
            names.push(name);
            false
        })?;
        Ok(errors.into_iter().next().map_or(Ok(names), Err))
    }

    fn list(
        &mut self,
        scene: &Scene<'_>,
        root: RootId,
        path: RelPath,
        scope: &crate::job::Scope<'_>,
    ) -> io::Result<Listing> {
        let source = &scene.sources.all[root.index()];
        let ours =
            source.listing_at(&path).map(|dir| source.listings[dir].readable()).unwrap_or_default();
        let mut names: BTreeMap<Name, Option<&State>> = ours
            .iter()
            .filter_map(|entry| Some((entry.name.clone(), Some(entry.found.state()?))))
            .collect();
        if scene.options(root).has(Flag::Remove) {
            match self.names_in(&self.name(root, &path))? {
                Ok(theirs) => {
                    theirs.into_iter().for_each(|name| _ = names.entry(name).or_default())
                }
                Err(why) if ours.is_empty() => {
                    return Ok(Listing { path, entries: Err(why.into()) });
                }
                Err(why) => self
                    .push
                    .log
                    .error(&self.name(root, &path), &format!("nothing is removed from it: {why}")),
            }
        }
        let mut entries = Vec::new();
        names.retain(|name, _| {
            scope
                .hides(&path.child(name))
                .map(|found| entries.push(Entry { name: name.clone(), found }))
                .is_none()
        });
        let paths: Vec<_> =
            names.iter().map(|(name, source)| (path.child(name), *source)).collect();
        let found = self.look(scene, root, &paths)?;
        entries.extend(
            names
                .into_keys()
                .zip(found)
                .filter_map(|(name, found)| Some(Entry { name, found: found? })),
        );
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Listing { path, entries: Ok(entries) })
    }

    fn survey(
        &mut self,
        scene: &Scene<'_>,
        root: RootId,
        planner: &mut Planner<'_>,
    ) -> io::Result<()> {
        let Some(top) = scene.sources.state(Item::top(root)) else { return Ok(()) };
        let found = self.look(scene, root, &[(RelPath::ROOT, Some(top))])?.pop().flatten();
        planner.top(root, found.as_ref());
        let filter = crate::job::Filter::new(&scene.job.exceptions).map_err(io::Error::other)?;
        let (roots, source) = (self.roots, &scene.sources.all[root.index()]);
        let scope = crate::job::Scope::new(&filter, &roots[root.index()]);
        let descend = found.is_some_and(|found| found.is_dir()) && !source.listings.is_empty();
        let mut dirs = if descend { vec![RelPath::ROOT] } else { Vec::new() };
        while let Some(path) = dirs.pop() {
            let listing = self.list(scene, root, path, &scope)?;
            dirs.extend(
                listing
                    .readable()
                    .iter()
                    .filter(|entry| entry.found.is_dir())
                    .map(|entry| listing.path.child(&entry.name))
                    .filter(|path| {
                        source.listing_at(path).is_some() || source.item_at(root, path).is_none()
                    }),
            );
            planner.directory(root, listing);
        }
        Ok(())
    }

    /// A classic server empties a directory that is in a file's way, even through a link to it.
    fn clear_way(&mut self, name: &[u8], source: &State, over: Over, options: &Options) -> Done {
        match over {
            Over::Dir
                if !options.has(Flag::Force) || self.push.job.exceptions != Default::default() =>
            {
                let mend = if options.has(Flag::Force) {
                    "protocol 6 cannot spare what is excepted in it"
                } else {
                    "-oforce replaces it"
                };
                let occupied = |names: Vec<_>| {
                    names
                        .is_empty()
                        .then_some(())
                        .ok_or(format!("a directory that is not empty is in the way; {mend}"))
                };
                Ok(self.names_in(name)?.and_then(occupied))
            }
            Over::Other if !source.kind.is_link() && self.are_dirs(&[name.into()])? == [true] => {
                Ok(self
                    .client
                    .put_link(name, source, b"/nonexistent/rdist", &Options::default())?
                    .map(drop))
            }
            _ => Ok(Ok(())),
        }
    }

    fn step(&mut self, scene: &Scene<'_>, plan: &Plan, item: Item, work: Work) -> Done {
        let Some(source) = scene.sources.state(item) else { return Ok(Ok(())) };
        let name = scene.host_name(&scene.sources.place(item));
        let options = self.roots[item.root.index()]
            .options
            .without(Flag::Compare)
            .without(Flag::Remove)
            .without(Flag::NoDescend);
        if let (Work::Put(over) | Work::Link(over), false) = (work, source.kind.is_dir())
            && let Err(why) = self.clear_way(&name, source, over, &options)?
        {
            return Ok(Err(why));
        }
        match (work, &source.kind) {
            (Work::Touch, _) => Ok(Ok(())),
            (_, Kind::Dir) => self.client.make_dir(&name, source, &options),
            (Work::Adjust, _) => self.client.adjust(&name, source, &options),
            (Work::Link(_), _) => {
                let leader = scene.sources.place(*plan.leaders.get(&item).unwrap_or(&item));
                self.client.hard_link(&name, &scene.host_name(&leader))
            }
            (_, Kind::Link(target)) => {
                Ok(self.client.put_link(&name, source, target, &options)?.map(drop))
            }
            _ => {
                let sent =
                    scene.sources.file(item, |file| self.client.put_file(&name, file, &options));
                self.push.log.host.tally.add(Count::Bytes, source.kind.size().unwrap_or(0));
                Ok(sent.unwrap_or(Ok(Err("protocol 6 cannot carry it".into())))?.map(drop))
            }
        }
    }

    /// Removes a directory at a time, the deepest first. Returns the outcome of each step.
    fn remove(
        &mut self,
        scene: &Scene<'_>,
        plan: &Plan,
        steps: &[Step],
    ) -> io::Result<Vec<(Step, Outcome)>> {
        let mut by_dir: BTreeMap<Place, BTreeMap<Name, Step>> = BTreeMap::new();
        for step in steps {
            let Place { root, path } = plan.place_of(*step, scene.sources);
            by_dir
                .entry(Place { root, path: path.parent().unwrap_or_default() })
                .or_default()
                .extend(path.name().map(|name| (name, *step)));
        }
        let mut outcomes = Vec::new();
        for (dir, doomed) in by_dir.into_iter().rev() {
            let name = scene.host_name(&dir);
            let errors = self.client.clean(&name, |name| doomed.contains_key(&name))?;
            let left = if errors.is_empty() { Ok(Vec::new()) } else { self.names_in(&name)? };
            for (name, step) in doomed {
                let stays = left.as_ref().map_or(true, |left| left.contains(&name));
                outcomes.push((
                    step,
                    if stays { Outcome::Failed(errors.join("; ")) } else { Outcome::Done },
                ));
            }
        }
        Ok(outcomes)
    }

    fn run(
        &mut self,
        kind: HookKind,
        command: &[u8],
        text: &[u8],
        variables: &[(&str, &[u8])],
        files: Option<&[&[u8]]>,
    ) -> io::Result<()> {
        let log = self.push.log;
        log.emit(&Event::Command { kind, command });
        if let Err(how) =
            self.client.run(text, variables, files, &mut |notice| log.pass_on(notice))?
        {
            log.failure(
                Fault::Command,
                &format!("{} \"{}\" {how}", kind.keyword(), printable(command)),
            );
        }
        Ok(())
    }

    fn conclude(
        &mut self,
        narrator: &mut Narrator<'_>,
        step: Step,
        outcome: &Outcome,
    ) -> io::Result<()> {
        self.client.notices.drain(..).for_each(|notice| self.push.log.pass_on(&notice));
        narrator.outcome(step, outcome);
        let Some(subject) =
            narrator.subject(step).filter(|_| *outcome == Outcome::Done && !self.hooks.is_empty())
        else {
            return Ok(());
        };
        let specials = self
            .hooks
            .matching(HookKind::Special, &subject.source)
            .filter(|_| subject.effect == Effect::File);
        for command in specials.map(|hook| hook.command.clone()).collect::<Vec<_>>() {
            self.run(HookKind::Special, &command, &command, &subject.variables(), None)?;
        }
        self.changed.push(subject);
        Ok(())
    }

    /// The protocol has no `FILES_LIST`, so the list goes as a file of its own where it is needed.
    fn cmdspecial(&mut self, command: &[u8], files: &[&[u8]]) -> io::Result<()> {
        let fits = files.iter().map(|file| 2 * file.len() + 3).sum::<usize>() <= LONGEST_FILES;
        if fits && memchr::memmem::find(command, b"FILES_LIST").is_none() {
            return self.run(HookKind::Cmdspecial, command, command, &[], Some(files));
        }
        let list = format!("~/.rdist-files.{:x}", machine::random());
        if let Err(why) = self.client.put_bytes(list.as_bytes(), &files_list(files))? {
            self.push
                .log
                .failure(Fault::Command, &format!("cannot write the file for FILES_LIST: {why}"));
            return Ok(());
        }
        let text = [b"trap 'rm -f \"$FILES_LIST\"' 0; ", command].concat();
        self.run(
            HookKind::Cmdspecial,
            command,
            &text,
            &[("FILES_LIST", list.as_bytes())],
            Some(if fits { files } else { &[] }),
        )
    }
}

impl<'a> Session<'a> for ClassicPush<'a> {
    fn plan(&mut self, pass: Range<u32>, plan: &mut Plan) -> Result<Scene<'a>, Stop> {
        let (sources, powers) = (self.push.sources(), self.powers()?);
        let resolved: Vec<_> = sources
            .owners
            .iter()
            .map(|(_, role, owner)| powers.allow(*role, *owner).then_some(*owner))
            .collect();
        let scene = Scene::new(self.push.job, sources, self.roots, &powers, &resolved);
        let mut planner = Planner::new(&scene, Purpose::Steps, plan);
        pass.map(RootId).try_for_each(|root| self.survey(&scene, root, &mut planner))?;
        // The server can compare contents only by being sent them.
        let trial = Options::default().with(Flag::Verify).with(Flag::Compare);
        for (item, host) in planner.take_undecided() {
            let name = scene.host_name(&sources.place(item));
            let tried = sources
                .file(item, |file| self.client.put_file(&name, file, &trial))
                .unwrap_or(Ok(Ok(Trial::Different)))?;
            planner.compared(
                item,
                host,
                tried.map(
                    |tried| if tried == Trial::Same { Contents::Same } else { Contents::Different },
                ),
            );
        }
        planner.finish();
        Ok(scene)
    }

    fn perform(&mut self, scene: &Scene<'_>, plan: &Plan, steps: Range<usize>) -> Result<(), Stop> {
        let real = plan.steps[steps]
            .iter()
            .copied()
            .filter(|step| !scene.options(plan.root_of(*step)).has(Flag::Verify));
        let (removals, others): (Vec<Step>, Vec<Step>) =
            real.partition(|step| matches!(step, Step::Remove(_)));
        let mut narrator = Narrator::new(scene, plan, self.push.log);
        for (step, outcome) in self.remove(scene, plan, &removals)? {
            self.conclude(&mut narrator, step, &outcome)?;
        }
        let (mut configured, mut failed) = (None, HashSet::new());
        for step in others {
            let Step::Item(item, work) = step else { continue };
            if configured.replace(item.root) != Some(item.root) {
                self.client.set_fallbacks(scene.options(item.root))?;
            }
            // The server would follow a link that a directory failed to replace.
            let parent =
                scene.sources.path(item).parent().map(|path| Place { root: item.root, path });
            let needed = parent
                .into_iter()
                .chain(plan.leaders.get(&item).map(|leader| scene.sources.place(*leader)));
            let done = match needed.into_iter().find(|place| failed.contains(place)) {
                Some(place) if work != Work::Touch => {
                    Err(format!("{} did not arrive", scene.host_name(&place)))
                }
                _ => self.step(scene, plan, item, work)?,
            };
            if done.is_err() && work != Work::Adjust {
                failed.insert(scene.sources.place(item));
            }
            self.conclude(
                &mut narrator,
                step,
                &done.map_or_else(Outcome::Failed, |()| Outcome::Done),
            )?;
        }
        Ok(())
    }

    fn finish(&mut self, _: &Scene<'_>, _: &Plan, _: Option<Vote<'_>>) -> Result<(), Stop> {
        let (hooks, changed) = (std::mem::take(&mut self.hooks), std::mem::take(&mut self.changed));
        Ok(Subject::closing_commands(&hooks, &changed)
            .try_for_each(|(command, files)| self.cmdspecial(command, &files))?)
    }

    fn abort(&mut self) -> Result<(), Stop> {
        Ok(())
    }
}
