//! From a source and a host's listings to the steps that make them equal. No I/O happens here,
//! so `verify`, `--diff` and a real run cannot disagree.

use super::compare::{Contents, Verdict, compare};
use super::context::PushContext;
use super::lookalikes::{Lookalikes, NameVerdict};
use super::removals::{self, Removal, Removals};
use super::source::{SourceItem, Sources};
use super::step::{Existing, Step, StepKind};
use crate::job::{Flag, Landing};
use crate::model::{Bytes, FileError, Found, Listing, Place, RelPath, RootId, State};
use crate::model::{Entry, Loss, Losses, Name, Volume, Volumes};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

/// The order of a plan's steps.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PushPhase {
    Spellings,
    /// Removals make room first, except those of files that are reused.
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
    /// The names under which the host lists what is to be respelt.
    pub spellings: HashMap<SourceItem, Name>,
    /// Directories that take the place of a symbolic link.
    pub over_links: HashSet<SourceItem>,
    pub volumes: Volumes,
    /// What the host will not keep of that which the steps bring.
    pub losses: Losses,
    /// In a watcher's run, where the host has listed a name that is out of focus.
    pub dirs_with_lookalikes: Vec<Place>,
    /// Whether `inplace` has met a file with several names on the host.
    pub may_write_through_links: bool,
}

impl Plan {
    pub fn root_of(&self, step: Step) -> RootId {
        match step {
            Step::Item(item, _) => item.root,
            Step::Remove(to_remove) => self.to_remove[to_remove as usize].place.root,
        }
    }

    pub fn volume_of(&self, item: SourceItem, sources: &Sources) -> Volume {
        self.volumes.at(item.root, || sources.path(item))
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

/// The verdict on one name of a hard-linked file, and what the host has under it.
type PendingLink = (Verdict, Existing, Option<State>);

/// Plans one pass. Listings may come in any order.
pub struct Planner<'a> {
    context: &'a PushContext<'a>,
    purpose: Purpose,
    pub plan: &'a mut Plan,
    first_step: usize,
    removals: Removals,
    planned: HashSet<(RootId, usize)>,
    undecided: Vec<(SourceItem, State)>,
    /// Hard-linked files wait until all their names have been seen.
    linked: HashMap<SourceItem, PendingLink>,
    /// Absent unless the host can be asked about them.
    lookalikes: Option<Vec<Lookalikes>>,
    /// Roots that the host takes for earlier ones.
    rejected: HashSet<RootId>,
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
            lookalikes: None,
            rejected: HashSet::new(),
        }
    }

    /// For a server that can say which names it confuses.
    pub fn hold_back_lookalikes(&mut self) {
        self.lookalikes = Some(Vec::new());
    }

    /// Nothing is removed at or beneath `dir`.
    pub fn spare(&mut self, dir: Place) {
        self.removals.spare(dir);
    }

    /// Leaves out a root whose name the host takes for `other`.
    pub fn reject(&mut self, root: RootId, other: &Name) {
        self.rejected.insert(root);
        self.spare(Place { root, path: RelPath::ROOT });
        self.fail(Place { root, path: RelPath::ROOT }, &FileError::same_name_as(other));
    }

    /// The entries of the source's listing that have to wait for the host's word on their names.
    fn hold_back(
        &mut self,
        root: RootId,
        dir: usize,
        over: Existing,
        theirs: &mut Vec<Entry>,
    ) -> HashSet<usize> {
        let Some(waiting) = &mut self.lookalikes else { return HashSet::new() };
        let ours = &self.context.sources.all[root.index()].listings[dir];
        let groups = Lookalikes::find(root, dir, over, ours, theirs);
        let held = groups.iter().flat_map(|group| group.new.iter().copied()).collect();
        waiting.extend(groups);
        held
    }

    /// What to ask the host about the names that are held back.
    pub fn name_questions(&self) -> Vec<(Place, Name)> {
        let ours =
            |group: &Lookalikes| &self.context.sources.all[group.root.index()].listings[group.dir];
        self.lookalikes.iter().flatten().flat_map(|group| group.questions(ours(group))).collect()
    }

    /// Plans the names that were held back. Returns the directories that the host has under another
    /// spelling, whose listings are still needed.
    pub fn take_name_answers(&mut self, answers: Vec<bool>) -> Vec<Place> {
        let (sources, mut answers, mut unlisted) =
            (self.context.sources, answers.into_iter(), Vec::new());
        for mut group in self.lookalikes.as_mut().map(std::mem::take).unwrap_or_default() {
            let (root, ours) = (group.root, &sources.all[group.root.index()].listings[group.dir]);
            for (verdict, at) in group.judge(ours, &mut answers).into_iter().zip(&group.new) {
                let item = SourceItem::within(root, group.dir, *at);
                match verdict {
                    NameVerdict::Distinct => self.new_item(item, group.over),
                    NameVerdict::Taken(other) => {
                        self.fail(sources.place(item), &FileError::same_name_as(&other))
                    }
                    NameVerdict::Respelt(Entry { name, found }) => {
                        self.plan.spellings.insert(item, name);
                        self.plan.steps.push(Step::Item(item, StepKind::Respell));
                        self.item(item, Some(&found), Contents::Unknown);
                        if found.is_dir()
                            && sources.state(item).is_some_and(|state| state.kind.is_dir())
                        {
                            unlisted.push(sources.place(item));
                        }
                    }
                }
            }
            let left = Listing { path: ours.path.clone(), entries: Ok(group.extra) };
            self.removals.beside(root, ours, left, self.context.options(root));
        }
        unlisted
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

    pub fn directory(&mut self, root: RootId, mut host: Listing) {
        let source = &self.context.sources.all[root.index()];
        if let Some(focus) = self.context.job.targets[root.index()].focus()
            && host
                .readable()
                .iter()
                .any(|it| focus.extent_of(&host.path.child(&it.name)).is_none())
        {
            self.plan.dirs_with_lookalikes.push(Place { root, path: host.path.clone() });
        }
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
        let held = host
            .entries
            .as_mut()
            .map(|theirs| self.hold_back(root, dir, Existing::Nothing, theirs))
            .unwrap_or_default();
        // Both listings are sorted by name.
        let mut theirs = host.readable().iter().peekable();
        for (at, entry) in ours.readable().iter().enumerate().filter(|(at, _)| !held.contains(at)) {
            while theirs.next_if(|other| other.name < entry.name).is_some() {}
            let found = theirs.next_if(|other| other.name == entry.name).map(|other| &other.found);
            self.item(SourceItem::within(root, dir, at), found, Contents::Unknown);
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
        let keeps = self.plan.volume_of(item, sources).keeps;
        let verdict = compare(source, host, contents, self.context.criteria(item.root), &keeps);
        let host = host.and_then(Found::state);
        self.plan.may_write_through_links |= verdict == Verdict::Put
            && host.is_some_and(State::is_hard_linked)
            && self.context.options(item.root).has(Flag::InPlace);
        if verdict == Verdict::NeedsDigests {
            return self.undecided.extend(host.map(|host| (item, host.clone())));
        }
        let makes_dir = verdict == Verdict::Put && source.kind.is_dir();
        if makes_dir && host.is_some_and(|host| host.kind.is_link()) {
            // Such a link is what holds a system together, as `/lib` does.
            if !self.context.options(item.root).has(Flag::Force)
                && self.context.is_directly_in_root(&sources.place(item))
            {
                let why = "a symbolic link in / is in the way; -okeepdirlinks follows it, and -oforce replaces it";
                return self.fail(sources.place(item), &why.into());
            }
            self.plan.over_links.insert(item);
        }
        self.decide(item, verdict, Existing::of(host), host);
        if makes_dir {
            self.new_tree(item);
        }
    }

    /// Plans what the host does not have, with all beneath it.
    fn new_item(&mut self, item: SourceItem, over: Existing) {
        let options = self.context.options(item.root);
        if let Some(source) =
            self.context.sources.state(item).filter(|state| options.carries(&state.kind))
        {
            self.decide(item, Verdict::Put, over, None);
            if source.kind.is_dir() {
                self.new_tree(item);
            }
        }
    }

    fn new_tree(&mut self, top: SourceItem) {
        let (sources, root) = (self.context.sources, top.root);
        let source = &sources.all[root.index()];
        let Some(dir) =
            source.listing_at(&sources.path(top)).filter(|dir| self.planned.insert((root, *dir)))
        else {
            return;
        };
        let held = self.hold_back(root, dir, Existing::NewDir, &mut Vec::new());
        for at in (0..source.listings[dir].readable().len()).filter(|at| !held.contains(at)) {
            self.new_item(SourceItem::within(root, dir, at), Existing::NewDir);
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
        let sources = self.context.sources;
        if let Some(source) = sources.state(item).filter(|_| work != StepKind::Touch) {
            let keeps = self.plan.volume_of(item, sources).keeps;
            if !keeps.can_make(&source.kind) {
                return self.plan.losses = self.plan.losses.with(Loss::SymbolicLinks);
            }
            self.plan.losses =
                self.plan.losses.and(self.context.criteria(item.root).losses(source, &keeps));
        }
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

    /// The names of each family, in groups that the host can link: those that are on one mount.
    fn linkable_groups(&mut self) -> Vec<Vec<(SourceItem, PendingLink)>> {
        let (sources, mut groups) = (self.context.sources, Vec::new());
        self.linked.retain(|item, _| !self.rejected.contains(&item.root));
        for family in &sources.families {
            let mut by_mount = BTreeMap::<_, Vec<_>>::new();
            for member in family.iter().filter_map(|item| Some((*item, self.linked.remove(item)?)))
            {
                let Volume { mount, keeps } = self.plan.volume_of(member.0, sources);
                let alone = keeps.lacks.has(Loss::HardLinks).then_some(member.0);
                by_mount.entry((mount, alone)).or_default().push(member);
            }
            let is_sent =
                by_mount.values().flatten().any(|(_, (verdict, ..))| *verdict == Verdict::Put);
            self.plan.losses.add_if(by_mount.len() > 1 && is_sent, Loss::HardLinks);
            groups.extend(by_mount.into_values());
        }
        groups
    }

    /// One name of each family is brought up to date, preferably one that is already; the others
    /// become links to it.
    fn link_families(&mut self) {
        let stays =
            |verdict| matches!(verdict, Verdict::UpToDate | Verdict::Adjust | Verdict::Touch);
        for members in self.linkable_groups() {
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
        if !self.rejected.is_empty() {
            self.plan.steps.retain(
                |step| !matches!(step, Step::Item(item, _) if self.rejected.contains(&item.root)),
            );
        }
        let (context, sources, first_removal) =
            (self.context, self.context.sources, self.plan.to_remove.len());
        self.removals.except_protected(sources);
        for (place, why) in std::mem::take(&mut self.removals).resolve(&mut self.plan.to_remove) {
            self.fail(place, &why);
        }
        let Plan { steps, to_remove, .. } = self.plan;
        let needed = match self.purpose {
            Purpose::StepsWithReuse => removals::find_reuse(
                &mut steps[self.first_step..],
                to_remove,
                first_removal,
                sources,
            ),
            Purpose::Steps | Purpose::Diffs => Vec::new(),
        };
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
            Step::Item(item, StepKind::Respell) => (PushPhase::Spellings, Some(item), 0),
            Step::Remove(at) if needed.get(at as usize) == Some(&true) => {
                (PushPhase::LateRemovals, None, at)
            }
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
