//! From a source and a host's listings to the steps that make them equal. No I/O happens here,
//! so `verify`, `--diff` and a real run cannot disagree.

use super::compare::{Contents, Verdict, compare};
use super::context::PushContext;
use super::removals::{self, Removal, Removals};
use super::source::{SourceItem, Sources};
use super::step::{Existing, Step, StepKind};
use crate::job::{Flag, Landing};
use crate::model::{Bytes, FileError, Found, Listing, Place, RelPath, RootId, State};
use std::collections::{BTreeSet, HashMap, HashSet};

/// The order of a plan's steps.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PushPhase {
    /// Removals make room first, unless files are reused.
    EarlyRemovals,
    Directories,
    Files,
    HardLinks,
    LateRemovals,
    /// All the other steps move the times of directories.
    Times,
}

/// What a host needs, in the order in which it is to be done.
#[derive(Default)]
pub struct Plan {
    pub steps: Vec<Step>,
    pub to_remove: Vec<Removal>,
    pub leaders: HashMap<SourceItem, SourceItem>,
    /// What the host has, for adjustments and diffs.
    pub old: HashMap<SourceItem, State>,
    pub errors: Vec<(Bytes, FileError)>,
    /// Files that are left because the host's are younger.
    pub younger: Vec<SourceItem>,
}

impl Plan {
    pub fn root_of(&self, step: Step) -> RootId {
        match step {
            Step::Item(item, _) => item.root,
            Step::Remove(to_remove) => self.to_remove[to_remove as usize].place.root,
        }
    }

    pub fn place_of(&self, step: Step, sources: &Sources) -> Place {
        match step {
            Step::Item(item, _) => sources.place(item),
            Step::Remove(to_remove) => self.to_remove[to_remove as usize].place.clone(),
        }
    }
}

/// What a planner is to prepare for, beyond the steps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Steps,
    /// The host can reuse files that it has under names that are to be removed.
    StepsWithReuse,
    Diffs,
}

/// Plans one pass. Listings may come in any order.
pub struct Planner<'a> {
    context: &'a PushContext<'a>,
    purpose: Purpose,
    plan: &'a mut Plan,
    first_step: usize,
    removals: Removals,
    planned: HashSet<(RootId, usize)>,
    undecided: Vec<(SourceItem, State)>,
    /// Hard-linked files wait until all their names have been seen.
    linked: HashMap<SourceItem, (Verdict, Existing, Option<State>)>,
}

impl<'a> Planner<'a> {
    pub fn new(context: &'a PushContext<'a>, purpose: Purpose, plan: &'a mut Plan) -> Self {
        let (removals, planned, undecided, linked) = Default::default();
        Self {
            context,
            purpose,
            first_step: plan.steps.len(),
            plan,
            removals,
            planned,
            undecided,
            linked,
        }
    }

    /// For a server that lists what is in a mount point like anything else.
    pub fn tell_mounts_by_device(&mut self) {
        self.removals.tell_mounts_by_device();
    }

    pub fn top(&mut self, root: RootId, host: Option<&Found>) {
        if let Some(top) = host.and_then(Found::state) {
            self.removals.note_device(root, top);
        }
        let (item, target) = (SourceItem::top(root), &self.context.job.targets[root.index()]);
        let is_file = self.context.sources.state(item).is_some_and(|state| !state.kind.is_dir());
        if is_file && target.landing == Landing::Renamed && host.is_some_and(Found::is_dir) {
            let name = self.context.roots[root.index()].name(&RelPath::ROOT);
            return self.plan.errors.push((
                name.clone(),
                format!("is a directory; to put {} into it, write {name}/.", target.written).into(),
            ));
        }
        self.item(item, host, Contents::Unknown);
    }

    pub fn directory(&mut self, root: RootId, host: Listing) {
        let source = &self.context.sources.all[root.index()];
        let options = self.context.options(root);
        let Some(dir) = source.listing_at(&host.path) else {
            return self.removals.only_on_host(root, host, options);
        };
        if let Err(why) = &host.entries {
            return self.fail(Place { root, path: host.path.clone() }, why);
        }
        if !self.planned.insert((root, dir)) {
            return;
        }
        let ours = &source.listings[dir];
        for (at, entry) in ours.readable().iter().enumerate() {
            self.item(SourceItem::within(root, dir, at), host.get(&entry.name), Contents::Unknown);
        }
        self.removals.beside(root, ours, host, options);
    }

    fn fail(&mut self, place: Place, why: &FileError) {
        self.plan.errors.push((self.context.host_name(&place), why.clone()));
    }

    fn item(&mut self, item: SourceItem, host: Option<&Found>, contents: Contents) {
        let sources = self.context.sources;
        let Some(source) = sources
            .state(item)
            .filter(|state| self.context.options(item.root).carries(&state.kind))
        else {
            return;
        };
        if let Some(Found::Unreadable(why)) = host {
            self.fail(sources.place(item), why);
        }
        let verdict = compare(source, host, contents, self.context.criteria(item.root));
        let host = host.and_then(Found::state);
        if verdict == Verdict::NeedsDigests {
            return self.undecided.extend(host.map(|host| (item, host.clone())));
        }
        self.decide(item, verdict, Existing::of(host), host);
        if verdict == Verdict::Put && source.kind.is_dir() {
            self.new_tree(item);
        }
    }

    fn new_tree(&mut self, top: SourceItem) {
        let sources = self.context.sources;
        let source = &sources.all[top.root.index()];
        let mut dirs = vec![sources.path(top)];
        while let Some(path) = dirs.pop() {
            let Some(dir) =
                source.listing_at(&path).filter(|dir| self.planned.insert((top.root, *dir)))
            else {
                continue;
            };
            for (at, entry) in source.listings[dir].readable().iter().enumerate() {
                if entry
                    .found
                    .state()
                    .is_some_and(|state| self.context.options(top.root).carries(&state.kind))
                {
                    self.decide(
                        SourceItem::within(top.root, dir, at),
                        Verdict::Put,
                        Existing::NewDir,
                        None,
                    );
                    dirs.extend(entry.found.is_dir().then(|| path.child(&entry.name)));
                }
            }
        }
    }

    fn decide(&mut self, item: SourceItem, verdict: Verdict, over: Existing, host: Option<&State>) {
        if !self.context.sources.linked.is_empty() && self.context.sources.linked.contains(&item) {
            self.linked.insert(item, (verdict, over, host.cloned()));
        } else {
            self.step(item, verdict, StepKind::Put(over), host);
        }
    }

    fn step(&mut self, item: SourceItem, verdict: Verdict, put: StepKind, host: Option<&State>) {
        let work = match verdict {
            Verdict::UpToDate | Verdict::Skip | Verdict::NeedsDigests => return,
            Verdict::Younger => return self.plan.younger.push(item),
            Verdict::Put => put,
            Verdict::Adjust => StepKind::Adjust,
            Verdict::Touch => StepKind::Touch,
        };
        if work == StepKind::Adjust || self.purpose == Purpose::Diffs {
            self.plan.old.extend(host.map(|host| (item, host.clone())));
        }
        self.plan.steps.push(Step::Item(item, work));
    }

    /// The files whose contents have to be compared, as the host has them.
    pub fn take_undecided(&mut self) -> Vec<(SourceItem, State)> {
        self.undecided.sort_by_key(|(item, _)| *item);
        std::mem::take(&mut self.undecided)
    }

    pub fn compared(
        &mut self,
        item: SourceItem,
        host: State,
        contents: Result<Contents, FileError>,
    ) {
        match contents {
            Ok(contents) => self.item(item, Some(&Found::Present(host)), contents),
            Err(why) => self.plan.errors.push((self.context.sources.name(item), why)),
        }
    }

    /// One name of each family is brought up to date, preferably one that is already; the others
    /// become links to it.
    fn link_families(&mut self) {
        let stays =
            |verdict| matches!(verdict, Verdict::UpToDate | Verdict::Adjust | Verdict::Touch);
        for family in &self.context.sources.families {
            let members: Vec<_> =
                family.iter().filter_map(|item| Some((*item, self.linked.remove(item)?))).collect();
            let with = |test: &dyn Fn(Verdict) -> bool| {
                members.iter().find(|(_, (verdict, ..))| test(*verdict))
            };
            let leader = with(&|verdict| verdict == Verdict::UpToDate)
                .or(with(&stays))
                .or(with(&|verdict| verdict == Verdict::Put));
            let identity = |host: &Option<State>| host.as_ref().map(|host| host.stamp.identity());
            for (item, (verdict, over, host)) in &members {
                match leader.filter(|(leader, _)| {
                    leader != item && (stays(*verdict) || *verdict == Verdict::Put)
                }) {
                    None => self.step(*item, *verdict, StepKind::Put(*over), host.as_ref()),
                    Some((_, (leads, _, theirs)))
                        if stays(*leads)
                            && stays(*verdict)
                            && identity(theirs) == identity(host) => {}
                    Some((leader, _)) => {
                        self.plan.leaders.insert(*item, *leader);
                        self.step(*item, Verdict::Put, StepKind::Link(*over), host.as_ref());
                    }
                }
            }
        }
    }

    /// Adds the removals and the times of directories, and puts the steps in order.
    pub fn finish(mut self) {
        self.link_families();
        let (context, sources, first_removal) =
            (self.context, self.context.sources, self.plan.to_remove.len());
        for (place, why) in std::mem::take(&mut self.removals).resolve(&mut self.plan.to_remove) {
            self.fail(place, &why);
        }
        let Plan { steps, to_remove, .. } = self.plan;
        let reused = self.purpose == Purpose::StepsWithReuse
            && removals::find_reuse(
                &mut steps[self.first_step..],
                to_remove,
                first_removal,
                sources,
            );
        steps.extend((first_removal as u32..to_remove.len() as u32).map(Step::Remove));
        let mut dirty = BTreeSet::new();
        for step in &steps[self.first_step..] {
            dirty.extend(match *step {
                Step::Item(_, StepKind::Touch | StepKind::Adjust) => None,
                Step::Item(item, _) => item.listing().map(|dir| (item.root, dir)),
                Step::Remove(at) => {
                    let Place { root, path } = &to_remove[at as usize].place;
                    path.split()
                        .and_then(|(dir, _)| sources.all[root.index()].listing_at(dir))
                        .map(|dir| (*root, dir))
                }
            });
            if let Step::Item(item, StepKind::Adjust) = *step {
                dirty.extend(
                    sources.all[item.root.index()]
                        .listing_at(&sources.path(item))
                        .map(|dir| (item.root, dir)),
                );
            }
        }
        let dir_item = |(root, dir): (RootId, usize)| {
            sources.all[root.index()].item_at(root, &sources.all[root.index()].listings[dir].path)
        };
        steps.extend(
            dirty.into_iter().filter_map(dir_item).map(|item| Step::Item(item, StepKind::Touch)),
        );
        let phase = |step: &Step| match *step {
            Step::Remove(at) if reused => (PushPhase::LateRemovals, None, at),
            Step::Remove(at) => (PushPhase::EarlyRemovals, None, at),
            Step::Item(item, StepKind::Touch) => (PushPhase::Times, Some(item), 0),
            Step::Item(item, _) if sources.state(item).is_some_and(|state| state.kind.is_dir()) => {
                (PushPhase::Directories, Some(item), 0)
            }
            Step::Item(item, StepKind::Link(_)) => (PushPhase::HardLinks, Some(item), 0),
            Step::Item(item, _) => (PushPhase::Files, Some(item), 0),
        };
        let mut new = steps.split_off(self.first_step);
        new.retain(|step| !matches!(step, Step::Item(item, StepKind::Touch) if context.options(item.root).has(Flag::Verify)));
        new.sort_by_key(phase);
        new.dedup();
        if steps.is_empty() { *steps = new } else { steps.extend(new) }
    }
}

#[cfg(test)]
mod tests;
