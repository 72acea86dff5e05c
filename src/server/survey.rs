//! Scans a rule's roots, and lists the directories that differ from the client's outline.

mod early;

use self::early::EarlyDirs;
use super::mounts::{VolumeTeller, follow_link, shared_dirs};
use crate::apply::ApplyContext;
use crate::content::{NameKey, Summary, SummaryFields, summarise};
use crate::fs::{
    Cursor, Labels, LinkTarget, MOUNT_POINT, Mounts, ResolvedRoot, Scan, StaleTemps, Visitor,
    accounts,
};
use crate::job::{Flag, Focus};
use crate::model::{Entry, Found, Listing, Place, RelPath, RootId, lock};
use crate::protocol::framed::{
    DirKey, Features, Finding, Outline, Packer, Receiver, Reply, Request, Sender,
};
use crate::protocol::lost;
use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

/// The most directories in the outlines of one survey.
const MOST_DIRS: usize = 1 << 24;

type RootOutline = (SummaryFields, HashMap<DirKey, Option<Summary>>);

#[derive(Default)]
struct Outlines {
    roots: HashMap<RootId, RootOutline>,
    count: usize,
}

impl Outlines {
    fn add(&mut self, Outline { root, fields, dirs }: Outline) -> io::Result<()> {
        // An empty one counts too, or a client could send them for ever.
        self.count += dirs.len().max(1);
        if self.count > MOST_DIRS {
            return Err(io::Error::other(format!("a rule has more than {MOST_DIRS} directories")));
        }
        self.roots.entry(root).or_insert((fields, HashMap::new())).1.extend(dirs);
        Ok(())
    }
}

pub fn misplaced() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the client sent a request out of turn")
}

struct Surveyor<'a> {
    context: &'a ApplyContext,
    /// For the roots of which only a part is asked about.
    focus: HashMap<RootId, Focus>,
    outlines: OnceLock<Outlines>,
    early: EarlyDirs,
    /// What a two-way client of this release will ask for.
    two_way_fields: SummaryFields,
    /// Mount points beneath roots with `remove`. Only the outlines tell whether to enter them.
    /// A link that is followed waits here too.
    mounts: Mutex<Vec<(RootId, RelPath)>>,
    has_entered_mounts: AtomicBool,
    out: Mutex<io::Result<Packer<'a, Finding, Reply>>>,
    /// Absent if the client is too old to hear of volumes and partial files.
    volumes: Option<VolumeTeller<'a>>,
    /// The links that are followed, with their targets.
    links: Mutex<Vec<(Place, LinkTarget)>>,
}

/// Whether the client needs to know of directories that only the host has.
fn wants_everything(tree: &ResolvedRoot) -> bool {
    tree.options().has(Flag::Remove) || tree.options().has(Flag::TwoWay)
}

/// Whether the root is a directory that `force` would replace, which the client declares as a root
/// of its own to learn what is in it. If it is a mount point, its outline is needed first.
fn is_inspected(tree: &ResolvedRoot) -> bool {
    [Flag::Force, Flag::Verify].into_iter().all(|flag| tree.options().has(flag))
}

/// Whether a one-way client deletes what the listings show and the source lacks.
fn may_delete_from(tree: &ResolvedRoot) -> bool {
    tree.options().has(Flag::Remove) && !tree.options().has(Flag::TwoWay)
}

pub fn answer(
    context: &ApplyContext,
    (roots, focus): (Range<u32>, HashMap<RootId, Focus>),
    features: Features,
    receiver: &mut Receiver,
    sender: &mut Sender,
) -> io::Result<()> {
    let trees = roots
        .clone()
        .map(|root| Ok((RootId(root), context.tree(RootId(root))?)))
        .collect::<io::Result<Vec<_>>>()?;
    let out = Mutex::new(Ok(Packer::new(sender, Reply::Findings, None)));
    let (outlines, early, mounts, links) = Default::default();
    let volumes = features.has(Features::HOSTS).then(|| VolumeTeller::new(context));
    let surveyor = Surveyor {
        context,
        focus,
        outlines,
        early,
        two_way_fields: features.two_way_fields(),
        mounts,
        has_entered_mounts: AtomicBool::new(false),
        out,
        volumes,
        links,
    };
    // A whole tree can be scanned while the client is still scanning its own. Otherwise the
    // outline must come first: it keeps the scan out of whatever else lies in the destination.
    let (whole, guided): (Vec<_>, Vec<_>) = trees.into_iter().partition(|(_, tree)| {
        wants_everything(tree) && !is_inspected(tree) && !tree.options().has(Flag::KeepDirLinks)
    });
    std::thread::scope(|scope| {
        let mut unscanned = Some(&whole).filter(|whole| !whole.is_empty());
        let scan_meanwhile = || {
            if let Some(whole) = unscanned.take() {
                scope.spawn(|| surveyor.scan(whole));
            }
        };
        let outlines = surveyor.read_outlines(receiver, scan_meanwhile);
        let outlines = outlines.map_err(|error| *lock(&surveyor.out) = Err(error));
        surveyor.outlines.get_or_init(|| outlines.unwrap_or_default());
        surveyor.offer_early();
        unscanned.into_iter().for_each(|whole| surveyor.scan(whole));
        surveyor.scan(&guided);
    });
    surveyor.visit_mounts()?;
    surveyor.offer_early();
    let shared = shared_dirs(context, &lock(&surveyor.links));
    surveyor.tell(
        shared.into_iter().filter(|place| roots.contains(&place.root.0)).map(Finding::Shared),
    );
    surveyor.out.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner)?.flush()
}

impl Surveyor<'_> {
    /// Calls `before_waiting` whenever the next part has yet to arrive.
    fn read_outlines(
        &self,
        receiver: &mut Receiver,
        mut before_waiting: impl FnMut(),
    ) -> io::Result<Outlines> {
        let mut all = Outlines::default();
        loop {
            if !receiver.has_message() {
                before_waiting();
            }
            let outlines = match receiver.next()?.ok_or_else(lost)? {
                (Request::Outlined(owners), _) => {
                    let resolved = owners
                        .iter()
                        .map(|(options, role, owner)| accounts::resolve(*role, *owner, options));
                    self.send([(0, Finding::Owners(resolved.collect()))]);
                    return Ok(all);
                }
                (Request::Outlines(outlines), _) => outlines,
                _ => return Err(misplaced()),
            };
            outlines.into_iter().try_for_each(|outline| all.add(outline))?;
        }
    }

    fn outline(&self, root: RootId) -> Option<&RootOutline> {
        self.outlines.get()?.roots.get(&root)
    }

    fn tell_mount_points(
        &self,
        root: RootId,
        tree: &ResolvedRoot,
        dir: &RelPath,
        entries: &[Entry],
    ) {
        if let Some(volumes) = &self.volumes {
            self.tell(volumes.of_mount_points(root, tree, dir, entries));
        }
    }

    fn scan_of<'s>(&'s self, tree: &'s ResolvedRoot) -> Scan<'s> {
        let stale_temps =
            if tree.options().has(Flag::Verify) { StaleTemps::Leave } else { StaleTemps::Sweep };
        let mounts = if may_delete_from(tree) { Mounts::Stop } else { Mounts::Enter };
        // In a two-way rule, each side keeps the labels that its own policy gives.
        let compares_labels = self.volumes.is_some() && !tree.options().has(Flag::TwoWay);
        let labels = if compares_labels { Labels::Read } else { Labels::Leave };
        Scan::new(tree, &self.context.filter, stale_temps).at_mounts(mounts).with_labels(labels)
    }

    /// For `keepdirlinks`: follows `found` if it is a link where the source has a directory.
    fn follow(
        &self,
        root: RootId,
        tree: &ResolvedRoot,
        path: &RelPath,
        found: &Found,
    ) -> Option<Found> {
        let is_link = found.state().is_some_and(|state| state.kind.is_link());
        if !(is_link && self.source_has(root, path)) {
            return None;
        }
        let target = follow_link(tree, path)?;
        lock(&self.links).push((Place { root, path: path.clone() }, target));
        self.scan_of(tree).look(&mut Cursor::default(), path)
    }

    /// Sends findings that an older client does not know.
    fn tell(&self, findings: impl IntoIterator<Item = Finding>) {
        let encoded_len = |finding: &Finding| match finding {
            Finding::Volume(place, _) | Finding::Shared(place) => place.path.len() + 600,
            _ => 16,
        };
        let findings: Vec<_> =
            findings.into_iter().map(|finding| (encoded_len(&finding), finding)).collect();
        if self.volumes.is_some() && !findings.is_empty() {
            self.send(findings);
        }
    }

    fn source_has(&self, root: RootId, dir: &RelPath) -> bool {
        self.outline(root).is_some_and(|(_, dirs)| dirs.contains_key(&DirKey::of(dir)))
    }

    fn walk(&self, root: RootId, dir: &RelPath) -> io::Result<()> {
        let tree = &self.context.tree(root)?;
        let scan = self.scan_of(tree).within(self.focus.get(&root));
        scan.walk(dir, &RootVisitor { surveyor: self, root, tree, done: &[] });
        Ok(())
    }

    /// Enters the mount points that the source has a directory for. The others are listed as
    /// unreadable, so no client of any release removes anything in or above them.
    fn visit_mounts(&self) -> io::Result<()> {
        loop {
            let Some((root, path)) = lock(&self.mounts).pop() else { return Ok(()) };
            if self.source_has(root, &path) {
                self.has_entered_mounts.store(true, Relaxed);
                self.walk(root, &path)?;
            } else {
                self.offer(root, Listing { path, entries: Err(MOUNT_POINT.into()) });
            }
        }
    }

    fn scan(&self, trees: &[(RootId, Arc<ResolvedRoot>)]) {
        let (mut cursor, mut swept) = (Cursor::default(), HashSet::new());
        for (root, tree) in trees {
            let scan = self.scan_of(tree).within(self.focus.get(root));
            if !tree.options().has(Flag::Verify)
                && !self.focus.contains_key(root)
                && swept.insert((tree.root.base.clone(), tree.root.rest.parent()))
            {
                self.tell(
                    scan.sweep_beside(&mut cursor, &RelPath::ROOT)
                        .into_iter()
                        .map(Finding::Partial),
                );
            }
            let mut top = scan.look(&mut cursor, &RelPath::ROOT);
            if let Some(found) = &top
                && tree.options().has(Flag::KeepDirLinks)
            {
                top = self.follow(*root, tree, &RelPath::ROOT, found).or(top);
            }
            if let Some(volumes) = self.volumes.as_ref().filter(|_| top != Some(Found::Excepted)) {
                let device = top.as_ref().and_then(Found::state).map(|top| top.stamp.device);
                self.tell(volumes.of_root(*root, tree, device));
            }
            let is_dir = top.as_ref().is_some_and(Found::is_dir);
            let encoded_len =
                top.as_ref().and_then(Found::state).map_or(600, |state| state.max_encoded_len());
            self.send([(encoded_len, Finding::Top(*root, top))]);
            let visitor = RootVisitor { surveyor: self, root: *root, tree, done: &[] };
            let is_foreign =
                || self.outlines.get().is_some() && !self.source_has(*root, &RelPath::ROOT);
            if is_dir
                && may_delete_from(tree)
                && scan.is_mount_point(&RelPath::ROOT)
                && is_foreign()
            {
                visitor.stopped_at_mount(RelPath::ROOT);
            } else if is_dir && visitor.enter(&RelPath::ROOT) {
                scan.walk(&RelPath::ROOT, &visitor);
            }
        }
    }

    fn send(&self, findings: impl IntoIterator<Item = (usize, Finding)>) {
        let mut out = lock(&self.out);
        if let Ok(packer) = &mut *out
            && let Err(error) = findings
                .into_iter()
                .try_for_each(|(encoded_len, finding)| packer.push(encoded_len, finding))
        {
            *out = Err(error);
        }
    }

    fn offer(&self, root: RootId, Listing { path, entries }: Listing) {
        let Some((fields, dirs)) = self.outline(root) else { return };
        let Ok(tree) = &self.context.tree(root) else { return };
        if let Ok(entries) = &entries {
            self.tell_mount_points(root, tree, &path, entries);
        }
        let theirs = dirs.get(&DirKey::of(&path)).copied().flatten();
        if theirs.is_some()
            && entries.as_ref().is_ok_and(|entries| summarise(entries, *fields) == theirs)
        {
            return;
        }
        if let (Some(volumes), Ok(_)) = (&self.volumes, &entries) {
            self.tell(match may_delete_from(tree) && !self.has_entered_mounts.load(Relaxed) {
                true => volumes.of_dir_on_root_mount(root, tree, &path),
                false => volumes.of_dir(root, tree, &path),
            });
        }
        let end =
            (path.len() + 600, Finding::Dir(Place { root, path }, entries.as_ref().err().cloned()));
        let mut entries = entries.unwrap_or_default().into_iter().peekable();
        let parts = std::iter::from_fn(|| {
            let (mut encoded_len, mut part) = (0, Vec::<Entry>::new());
            while let Some(entry) = entries.next_if(|_| encoded_len < 128 << 10) {
                encoded_len += entry.name.len()
                    + entry.found.state().map_or(600, |state| state.max_encoded_len());
                part.push(entry);
            }
            // An entry is seldom a tenth of its upper bound, and listings compress best in bulk.
            (!part.is_empty()).then_some((encoded_len / 4, Finding::Entries(part)))
        });
        self.send(parts.chain([end]));
    }
}

struct RootVisitor<'a, 'b> {
    surveyor: &'a Surveyor<'b>,
    root: RootId,
    tree: &'a ResolvedRoot,
    /// The directories that another walk has entered, sorted.
    done: &'a [RelPath],
}

impl Visitor for RootVisitor<'_, '_> {
    fn enter(&self, path: &RelPath) -> bool {
        let Some(outlines) = self.surveyor.outlines.get() else { return true };
        self.done.binary_search(path).is_err()
            && outlines.roots.get(&self.root).is_some_and(|(_, dirs)| {
                wants_everything(self.tree) || dirs.contains_key(&DirKey::of(path))
            })
    }

    fn found_partial(&self, target: NameKey) {
        self.surveyor.tell([Finding::Partial(target)]);
    }

    fn visit(&self, mut listing: Listing) {
        let Self { surveyor, root, tree, .. } = *self;
        if tree.options().has(Flag::KeepDirLinks) {
            for entry in listing.entries.iter_mut().flatten() {
                let path = listing.path.child(&entry.name);
                if let Some(dir) = surveyor.follow(root, tree, &path, &entry.found) {
                    entry.found = dir;
                    lock(&surveyor.mounts).push((root, path));
                }
            }
        }
        match self.surveyor.outlines.get() {
            Some(_) => self.surveyor.offer(self.root, listing),
            None => surveyor.keep_early(root, tree, listing),
        }
    }

    fn stopped_at_mount(&self, path: RelPath) {
        lock(&self.surveyor.mounts).push((self.root, path));
    }
}

#[test]
fn a_rule_may_have_16_777_216_directories() {
    let dir = (DirKey::of(&RelPath::ROOT), None);
    let outline =
        |dirs| Outline { root: RootId(0), fields: SummaryFields::NONE, dirs: vec![dir; dirs] };
    let mut all = Outlines::default();
    for _ in 0..4096 {
        all.add(outline(4096)).unwrap();
    }
    assert!(all.add(outline(1)).unwrap_err().to_string().contains("more than 16777216"));
}
