//! Asks a host for the sources of a gathering rule, and makes its answer safe to act on.

use crate::content::SummaryFields;
use crate::fs::{accounts, temp};
use crate::job::{
    Filter, Flag, Host, Job, Options, Overrides, Pattern, Root, Scope, SourceKind, Target,
};
use crate::model::{
    Account, Attrs, Bytes, Found, Kind, Listing, MAX_PATH, RelPath, Role, RootId, join, tidy,
};
use crate::protocol::framed::{
    Features, Link, Outline, Reply, Request, RuleError, Sender, Survey, SurveyItem, declare_roots,
    in_batches, out_of_turn,
};
use std::collections::{HashMap, HashSet};

/// One source on the host: a name of the rule, or one match of a wildcard.
pub struct HostSource<'a> {
    /// The target of the rule that it is for.
    pub target: &'a Target,
    pub name: Bytes,
    /// Its root on the host's server.
    pub id: RootId,
    pub top: Found,
    /// Sorted by path: one for each directory that is to be entered, and no other.
    pub listings: Vec<Listing>,
    /// These are in the listings as excepted.
    pub devices: Vec<RelPath>,
}

/// What the host's server is to go by. It only reads, and it lists a two-way root whole, mount
/// points included.
fn options_on_host(rule: &Options) -> Options {
    let kept = [Flag::NoExec, Flag::Sparse].into_iter().filter(|flag| rule.has(*flag));
    let options = kept.fold(Options::default().with(Flag::Verify), Options::with);
    if rule.has(Flag::NoDescend) { options } else { options.with(Flag::TwoWay) }
}

pub fn survey<'a>(
    link: &mut Link,
    job: &'a Job,
    host: &Host,
) -> Result<Vec<HostSource<'a>>, RuleError> {
    // The rule's commands run on this side.
    let on_host =
        Job { hooks: Vec::new(), targets: job.targets.clone(), ..job.without_sources(host) };
    link.begin_rule(&on_host, &[])?;
    let (targets, roots): (Vec<_>, Vec<_>) = expand(link, job)?.into_iter().unzip();
    let ids = 0..roots.len() as u32;
    let ask = |sender: &mut Sender| {
        declare_roots(sender, &roots)?;
        sender.send(&Request::Survey(ids.clone()))?;
        let outlines =
            ids.clone().flat_map(|id| Outline::split(RootId(id), SummaryFields::NONE, &[]));
        in_batches(sender, outlines, Outline::max_encoded_len, Request::Outlines)?;
        sender.send(&Request::Outlined(Vec::new()))
    };
    let (mut survey, mut tops) = (Survey::new(ids.clone()), HashMap::new());
    let mut listed = vec![HashMap::new(); roots.len()];
    link.exchange(ask, |reply, _| match reply {
        Reply::Notices(_) => Ok(()),
        Reply::Findings(findings) => survey.take(findings, |item| {
            let is_repeated = match item {
                SurveyItem::Owners(_) | SurveyItem::Partial(_) => false,
                SurveyItem::Volume(..) | SurveyItem::Shared(_) => false,
                SurveyItem::Top(id, found) => tops.insert(id, found).is_some(),
                SurveyItem::Dir(id, dir) => {
                    listed[id.index()].insert(dir.path.clone(), dir).is_some()
                }
            };
            if is_repeated { Err(out_of_turn()) } else { Ok(()) }
        }),
        _ => Err(out_of_turn()),
    })?;
    let filter = Filter::new(&job.exceptions).map_err(RuleError::refused)?;
    let mut sources = Vec::new();
    for (((id, target), root), listed) in ids.map(RootId).zip(targets).zip(&roots).zip(listed) {
        let top = tops.remove(&id).ok_or_else(out_of_turn)?;
        let mut top = top.unwrap_or(Found::Unreadable("No such file or directory".into()));
        let owners = accounts::own(&target.root.options)?;
        let (scope, overrides) = (Scope::new(&filter, root), target.root.options.overrides);
        let mut vetting = Vetting { scope, owners, overrides, devices: Vec::new() };
        vetting.entry(&RelPath::ROOT, &mut top);
        let descends = top.is_dir() && !target.root.options.has(Flag::NoDescend);
        let listings = if descends { vetting.tree(listed) } else { Vec::new() };
        sources.push(HostSource {
            target,
            name: root.source.clone(),
            id,
            top,
            listings,
            devices: vetting.devices,
        });
    }
    Ok(sources)
}

/// The root on the host of each source. As in a push, a wildcard that matches nothing stays as it
/// is, unless another in the same braces matches.
fn expand<'a>(link: &mut Link, job: &'a Job) -> Result<Vec<(&'a Target, Root)>, RuleError> {
    let (mut all, mut fruitful) = (Vec::new(), HashSet::new());
    for target in &job.targets {
        let SourceKind::OnHost { pattern, word } = &target.kind else { continue };
        let options = options_on_host(&target.root.options);
        let matched = if pattern.is_wild() { matches(link, pattern, options)? } else { Vec::new() };
        if matched.is_empty() {
            let root = Root::at(&target.written, target.written.clone(), options);
            all.push((target, root, pattern.is_wild().then_some(word)));
        } else {
            fruitful.insert(word);
            all.extend(matched.into_iter().map(|root| (target, root, None)));
        }
    }
    all.retain(|(.., unmatched)| unmatched.is_none_or(|word| !fruitful.contains(word)));
    let narrowed = |(target, root, _): (&'a Target, _, _)| {
        (target, Root { only: target.root.only.clone(), ..root })
    };
    Ok(all.into_iter().map(narrowed).collect())
}

fn matches(link: &mut Link, pattern: &Pattern, options: Options) -> Result<Vec<Root>, RuleError> {
    if !link.features.has(Features::RUNS) {
        let why = "a wildcard cannot be gathered, since the host's rdistd is of release 7.0";
        return Err(RuleError::Refused(format!("{}: {why}", pattern.plain())));
    }
    let (dir, rest) = pattern.split_at_wildcard();
    let (dir, rest) = (dir.plain_path(), Pattern(tidy(&rest.0).into()));
    let paths = link.matches(Root::within(&dir, RelPath::ROOT, dir.clone(), options), &rest)?;
    let root = |path: RelPath| {
        // A name that merely starts with the character must not be taken for a home.
        let start = if dir.is_empty() && path.starts_with(b"~") { b"./" } else { &dir[..] };
        Root::within(&dir, path.clone(), join(start, &path).into(), options)
    };
    Ok(paths.into_iter().map(root).collect())
}

/// Takes out of a host's listings what a host may not choose.
struct Vetting<'a> {
    scope: Scope<'a>,
    /// The user and the group that run the client.
    owners: [Account; 2],
    /// The owners and modes that the rule sets.
    overrides: Overrides,
    devices: Vec<RelPath>,
}

impl Vetting<'_> {
    fn entry(&mut self, path: &RelPath, found: &mut Found) {
        if path.len() > MAX_PATH {
            *found = Found::Unreadable("the path is too long".into());
        } else if let Some(hidden) = self.scope.hides(path) {
            *found = hidden;
        }
        let Found::Present(state) = found else { return };
        let (mode, [user, group]) = (state.attrs.mode, self.owners);
        let mode = mode.without_setid(Role::User).without_setid(Role::Group);
        state.attrs = Attrs { mode, user, group, xattrs: None };
        self.overrides.apply(state);
        if matches!(state.kind, Kind::CharDevice(..) | Kind::BlockDevice(..)) {
            self.devices.push(path.clone());
            *found = Found::Excepted;
        }
    }

    /// Goes down from the top, so that a listing counts only if a directory leads to it. A
    /// directory without one is unreadable, and so nothing is removed from it.
    fn tree(&mut self, mut listed: HashMap<RelPath, Listing>) -> Vec<Listing> {
        let (mut dirs, mut listings) = (vec![RelPath::ROOT], Vec::new());
        while let Some(dir) = dirs.pop() {
            let mut entries = listed
                .remove(&dir)
                .map_or(Err("the server did not list it".into()), |dir| dir.entries);
            if let Ok(entries) = &mut entries {
                entries.retain(|entry| !temp::is_private(&entry.name));
                for entry in entries {
                    let path = dir.child(&entry.name);
                    self.entry(&path, &mut entry.found);
                    dirs.extend(entry.found.is_dir().then_some(path));
                }
            }
            listings.push(Listing { path: dir, entries });
        }
        listings.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        listings
    }
}
