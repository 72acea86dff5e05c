//! Finds out what a classic host has, one directory at a time.

use super::ClassicPush;
use crate::fs::{accounts, machine};
use crate::job::{Filter, Flag, Options, Scope};
use crate::model::{
    Account, Bytes, Capabilities, Entry, FileError, Found, Kind, Listing, Name, Place, Privileges,
    RelPath, Role, RootId, State, Who, join,
};
use crate::sync::push::compare::{Contents, Verdict, compare};
use crate::sync::push::context::PushContext;
use crate::sync::push::plan::{Plan, Planner, Purpose};
use crate::sync::push::source::{SourceItem, Sources};
use crate::transport::classic::{Answered, Comparison, Probe};
use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;

/// Which of a directory's names are asked about.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ListingExtent {
    SourceNames,
    Everything,
}

/// Fills in from the source what the protocol does not show, or shows wrongly.
fn complete(mut host: State, source: Option<&State>, kind: Option<Kind>) -> State {
    if let Some(source) = source {
        host.stamp = source.stamp;
        host.mtime = if kind.is_some() { source.mtime } else { host.mtime };
        // Once it has been asked for an owner's number, the server gives that for its name too.
        for (role, owner) in
            [(Role::User, &mut host.attrs.user), (Role::Group, &mut host.attrs.group)]
        {
            let ours = source.attrs.owner(role);
            if accounts::number(role, ours).is_some_and(|id| owner.who() == Who::Id(id)) {
                *owner = ours;
            }
        }
    }
    State { kind: kind.unwrap_or(host.kind), ..host }
}

impl<'a> ClassicPush<'a> {
    pub(super) fn survey(
        &mut self,
        pass: Range<u32>,
        plan: &mut Plan,
    ) -> io::Result<PushContext<'a>> {
        let (sources, privileges) = (self.push.sources(), self.privileges()?);
        let resolved: Vec<_> = sources
            .owners
            .iter()
            .map(|(_, role, owner)| privileges.allow(*role, *owner).then_some(*owner))
            .collect();
        let context = PushContext::new(self.push.job, sources, self.roots, &privileges, &resolved);
        let filter = Filter::new(&self.push.job.exceptions).map_err(io::Error::other)?;
        let mut planner = Planner::new(&context, Purpose::Steps, plan);
        pass.map(RootId).try_for_each(|root| self.walk(&context, root, &filter, &mut planner))?;
        // The server can compare contents only by being sent them.
        let trial = Options::default().with(Flag::Verify).with(Flag::Compare);
        for (item, host) in planner.take_undecided() {
            let name = context.host_name(&sources.place(item));
            let tried = sources
                .file(item, |file| self.put_file(&name, file, &trial))
                .unwrap_or(Ok(Ok(Comparison::Different)))?;
            planner.compared(
                item,
                host,
                tried.map(|tried| {
                    if tried == Comparison::Same { Contents::Same } else { Contents::Different }
                }),
            );
        }
        planner.finish();
        Ok(context)
    }

    /// The protocol does not say who the server runs as: the owner of its home, else the login.
    fn privileges(&mut self) -> io::Result<Privileges> {
        let login = self.push.host.login.as_deref().unwrap_or(machine::login());
        let own: Vec<_> = match self.client.probe(&["~/.".into()], &Options::default())?.pop() {
            Some(Probe::Exists(home)) => {
                vec![(Role::User, home.attrs.user), (Role::Group, home.attrs.group)]
            }
            _ => Account::new(Who::Name(login.as_bytes()))
                .into_iter()
                .map(|user| (Role::User, user))
                .collect(),
        };
        let is_root = own
            .first()
            .is_some_and(|(_, user)| matches!(user.who(), Who::Id(0) | Who::Name(b"root")));
        Ok(if is_root { Privileges::Root } else { Privileges::Only(own) })
    }

    fn walk(
        &mut self,
        context: &PushContext<'_>,
        root: RootId,
        filter: &Filter,
        planner: &mut Planner<'_>,
    ) -> io::Result<()> {
        let Some(top) = context.sources.state(SourceItem::top(root)) else { return Ok(()) };
        let found = self.look(context, root, &[(RelPath::ROOT, Some(top))])?.pop().flatten();
        let found = self.push.previewed_dirs.top(context, root, found);
        planner.top(root, found.as_ref());
        let (roots, source) = (self.roots, &context.sources.all[root.index()]);
        let scope = Scope::new(filter, &roots[root.index()]);
        let descend = found.is_some_and(|found| found.is_dir()) && !source.listings.is_empty();
        let mut dirs = if descend { vec![RelPath::ROOT] } else { Vec::new() };
        while let Some(path) = dirs.pop() {
            let extent = if context.options(root).has(Flag::Remove) {
                ListingExtent::Everything
            } else {
                ListingExtent::SourceNames
            };
            let listing = self.list(context, root, path, &scope, extent)?;
            let inner = listing
                .readable()
                .iter()
                .filter(|entry| entry.found.is_dir())
                .map(|entry| listing.path.child(&entry.name));
            dirs.extend(inner.filter(|path| {
                source.listing_at(path).is_some() || source.item_at(root, path).is_none()
            }));
            planner.directory(root, listing);
        }
        Ok(())
    }

    /// The listings of `top` and of all beneath it, with paths from there.
    pub(super) fn list_all(
        &mut self,
        context: &PushContext<'_>,
        top: &Place,
    ) -> io::Result<Vec<Listing>> {
        let filter = Filter::new(&self.push.job.exceptions).map_err(io::Error::other)?;
        let scope = Scope::new(&filter, &self.roots[top.root.index()]);
        let (mut dirs, mut listings) = (vec![RelPath::ROOT], Vec::new());
        while let Some(path) = dirs.pop() {
            let found = self.list(
                context,
                top.root,
                top.path.join(&path),
                &scope,
                ListingExtent::Everything,
            )?;
            let inner = found.readable().iter().filter(|entry| entry.found.is_dir());
            dirs.extend(inner.map(|entry| path.child(&entry.name)));
            listings.push(Listing { path, ..found });
        }
        Ok(listings)
    }

    fn list(
        &mut self,
        context: &PushContext<'_>,
        root: RootId,
        path: RelPath,
        scope: &Scope<'_>,
        extent: ListingExtent,
    ) -> io::Result<Listing> {
        let (source, dir) =
            (&context.sources.all[root.index()], self.roots[root.index()].name(&path));
        let ours =
            source.listing_at(&path).map(|dir| source.listings[dir].readable()).unwrap_or_default();
        let mut names: BTreeMap<Name, Option<&State>> = ours
            .iter()
            .filter_map(|entry| Some((entry.name.clone(), Some(entry.found.state()?))))
            .collect();
        if extent == ListingExtent::Everything {
            match self.names_in(&dir)? {
                Ok(theirs) => {
                    for name in theirs {
                        let _ = names.entry(name).or_default();
                    }
                }
                Err(why) if ours.is_empty() => {
                    return Ok(Listing { path, entries: Err(why) });
                }
                Err(why) => {
                    self.push.log.error(&dir, &format!("nothing is removed from it: {why}"))
                }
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
        let found = self.look(context, root, &paths)?;
        entries.extend(
            names
                .into_keys()
                .zip(found)
                .filter_map(|(name, found)| Some(Entry { name, found: found? })),
        );
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Listing { path, entries: Ok(entries) })
    }

    pub(super) fn names_in(&mut self, dir: &[u8]) -> Answered<Vec<Name>> {
        let mut names = Vec::new();
        let errors = self.client.clean(dir, |name| {
            names.push(name);
            false
        })?;
        Ok(errors.into_iter().next().map_or(Ok(names), |why| Err(why.into())))
    }

    /// Whether each path leads to a directory. Only a plain no counts as one. Protocol 6 has no error
    /// numbers, so the server's words are all there is to go by.
    pub(super) fn are_dirs(&mut self, paths: &[Bytes]) -> io::Result<Vec<Result<bool, FileError>>> {
        let inside: Vec<Bytes> = paths.iter().map(|path| join(path, b".").into()).collect();
        let is_dir = |probe| match probe {
            Probe::Exists(_) => Ok(true),
            Probe::Failed(why)
                if !why.text().contains("Not a directory")
                    && !why.text().contains("levels of symbolic") =>
            {
                Err(why)
            }
            _ => Ok(false),
        };
        Ok(self.client.probe(&inside, &Options::default())?.into_iter().map(is_dir).collect())
    }

    /// What is at each path, which comes with the source's state for it if there is one.
    fn look(
        &mut self,
        context: &PushContext<'_>,
        root: RootId,
        paths: &[(RelPath, Option<&State>)],
    ) -> io::Result<Vec<Option<Found>>> {
        let tree = &self.roots[root.index()];
        let names: Vec<_> = paths.iter().map(|(path, _)| tree.name(path)).collect();
        let probes = self.client.probe(&names, &tree.options)?;
        // Whatever is about to be acted on has to be asked whether it is a directory.
        let doubtful = |at: &usize| match (&probes[*at], paths[*at].1) {
            (Probe::Exists(host), source @ Some(ours)) => {
                let host = Found::Present(complete(host.clone(), source, None));
                compare(
                    ours,
                    Some(&host),
                    Contents::Unknown,
                    context.criteria(root),
                    &Capabilities::ASSUMED,
                ) != Verdict::UpToDate
            }
            (probe, _) => matches!(probe, Probe::Exists(_)),
        };
        let doubtful: Vec<usize> = (0..paths.len()).filter(doubtful).collect();
        let answers =
            self.are_dirs(&doubtful.iter().map(|at| names[*at].clone()).collect::<Vec<_>>())?;
        let mut are_dirs: HashMap<_, _> = doubtful.into_iter().zip(answers).collect();
        let found = |(at, probe): (usize, Probe)| {
            let (name, source): (&Bytes, _) = (&names[at], paths[at].1);
            Ok(match (probe, are_dirs.remove(&at).unwrap_or(Ok(false))) {
                (Probe::Absent, _) => None,
                (Probe::Skipped, _) => Some(Found::Excepted),
                (Probe::Failed(why), _) | (_, Err(why)) => Some(Found::Unreadable(
                    why.text().trim_start_matches(&format!("{name}: ")).into(),
                )),
                (Probe::Link, _) => Some(self.link_at(name, source, context.sources)?),
                (Probe::Exists(host), Ok(is_dir)) => {
                    Some(Found::Present(complete(host, source, is_dir.then_some(Kind::Dir))))
                }
            })
        };
        probes.into_iter().enumerate().map(found).collect()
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
                Ok(Comparison::Same) => Found::Present(model.clone()),
                Ok(Comparison::Different) => other,
                Err(why) => Found::Unreadable(why),
            },
        )
    }
}
