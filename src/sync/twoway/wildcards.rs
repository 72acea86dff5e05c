//! Matches a two-way rule's wildcards on both sides. Each match is a pair of its own, as each
//! source is.

use super::baseline::BaselineStore;
use super::pair::{Absence, Consent};
use crate::fs::machine;
use crate::job::{Flag, Job, Landing, Origin, PathSet, Pattern, Root, Target, WildSource};
use crate::model::{Bytes, RelPath, Side, cause, join, lookalikes};
use crate::protocol::framed::{Link, RuleError};
use crate::state::pair_catalog;
use crate::sync::deletion_brake::{MatchCounts, PathKey};
use std::collections::{BTreeSet, HashSet};

/// The directory on each side in which the wildcard is matched. There is none on the host if a
/// match lands there under less than the whole of its name.
fn directories(wild: &WildSource) -> Result<Option<[Root; 2]>, RuleError> {
    let ([written, local], options) = (&wild.dir, wild.options.with(Flag::Verify));
    let within = |dir: &[u8]| Root::within(dir, RelPath::ROOT, local.clone(), options);
    let there = match &wild.destination {
        None => within(written),
        Some(_) if options.has(Flag::Whole) => {
            Root { options, ..target(wild, &RelPath::ROOT)?.root }
        }
        Some(destination) if wild.pattern.components().len() == 1 => within(destination),
        Some(_) => return Ok(None),
    };
    let here =
        machine::absolute(&join(local, b".")).map_err(|error| RuleError::Refused(cause(&error)))?;
    Ok(Some([within(&here), there]))
}

/// The directory on the host in which matches of the wildcard may come and go, if there is one.
pub fn watched_on_host(wild: &WildSource) -> Option<Root> {
    let [_, there] = directories(wild).ok()??;
    Some(Root { only: vec![vec![wild.pattern.clone()]], ..there })
}

fn target(wild: &WildSource, path: &RelPath) -> Result<Target, RuleError> {
    landed(wild, path, Landing::Named)
}

fn landed(wild: &WildSource, path: &RelPath, landing: Landing) -> Result<Target, RuleError> {
    // A name that merely starts with the character must not be taken for a home.
    let plain = if path.starts_with(b"~") && wild.dir[0].is_empty() { &b"./"[..] } else { b"" };
    let [written, local] = wild.dir.each_ref().map(|dir| Bytes::from([plain, dir, path].concat()));
    let target = Target::new(written, local, wild.destination.clone(), landing, wild.options);
    let target = target.map_err(|error| RuleError::Refused(error.to_string()))?;
    Ok(Target { origin: Origin::Wildcard, ..target })
}

/// What a side's missing match means, given which matches have a baseline.
fn absence(wild: &WildSource, known: &[&RelPath], has: &BTreeSet<RelPath>) -> Absence {
    if has.is_empty() {
        return Absence::Accident;
    }
    let lost = known.iter().filter(|path| !has.contains(**path)).count();
    Absence::Deletion(MatchCounts {
        wildcard: PathKey::of(&pattern_of(wild)),
        known: known.len(),
        lost,
    })
}

fn pattern_of(wild: &WildSource) -> Bytes {
    [&wild.dir[1][..], &wild.pattern.plain()].concat().into()
}

/// Fails if the destination is known as one of the `former` matches itself, as it is for an only
/// match. What that holds would now pass for new matches.
fn check_destination(
    wild: &WildSource,
    former: &BTreeSet<RelPath>,
    has_baseline: impl Fn(&Target) -> bool,
) -> Result<(), RuleError> {
    for path in former {
        let (within, itself) = (target(wild, path)?, landed(wild, path, Landing::Renamed)?);
        let [new, old] = [&within, &itself].map(|target| target.root.name(&RelPath::ROOT));
        if new != old && has_baseline(&itself) {
            return Err(RuleError::Refused(format!(
                "{}: {old} is {} itself, which was the only match; move it to {new}, and --yes goes on",
                pattern_of(wild),
                itself.root.source,
            )));
        }
    }
    Ok(())
}

/// The matches in `dir` that some baseline knows.
fn known_matches(dir: &Root, pattern: &Pattern) -> BTreeSet<RelPath> {
    let (dir, wanted) = (RelPath::lenient(&dir.base), PathSet::new(std::slice::from_ref(pattern)));
    let within =
        |name: &Bytes| RelPath::lenient(name.strip_prefix(b":")?).ok()?.beneath(dir.as_ref().ok()?);
    pair_catalog::local_roots()
        .iter()
        .filter_map(within)
        .filter(|path| wanted.holds(path))
        .collect()
}

/// The rule's pairs as both sides have them now. `store_of` gives a pair's baseline.
pub fn expand(
    job: &Job,
    [here, there]: [&mut Link; 2],
    consent: Consent,
    store_of: impl Fn(&Target) -> Option<BaselineStore>,
) -> Result<Vec<(Target, Absence)>, RuleError> {
    let mut pairs: Vec<_> =
        job.targets.iter().map(|target| (target.clone(), Absence::Accident)).collect();
    for wild in &job.wild_sources {
        let Some([ours, theirs]) = directories(wild)? else { continue };
        let former = known_matches(&ours, &wild.pattern);
        let found = [here.matches(ours, &wild.pattern)?, there.matches(theirs, &wild.pattern)?];
        // A match that both sides have deleted is new if it comes back.
        if !found.iter().any(BTreeSet::is_empty) && !wild.options.has(Flag::Verify) {
            for path in former.iter().filter(|path| !found.iter().any(|has| has.contains(*path))) {
                if let Some(store) =
                    store_of(&target(wild, path)?).filter(|store| store.path.exists())
                {
                    store.retire();
                }
            }
        }
        let has_baseline =
            |target: &Target| store_of(target).is_some_and(|store| store.path.exists());
        let all: Vec<_> = found[0].union(&found[1]).collect();
        let targets = all.iter().map(|path| target(wild, path)).collect::<Result<Vec<_>, _>>()?;
        let known: Vec<_> = all
            .iter()
            .zip(&targets)
            .filter(|(_, target)| has_baseline(target))
            .map(|(path, _)| *path)
            .collect();
        let mut sources: HashSet<_> =
            targets.iter().map(|target| target.root.source.clone()).collect();
        let is_own = |target: &Target, sources: &HashSet<Bytes>| {
            target.origin != Origin::Named
                && (&target.destination, target.root.options) == (&wild.destination, wild.options)
                && sources.contains(&target.root.source)
        };
        // An only match becomes the destination itself, unless it has been one of several.
        let is_alone = |(target, _): &(Target, _)| {
            target.landing == Landing::Renamed && is_own(target, &sources)
        };
        if all.is_empty() || known.is_empty() && pairs.iter().any(is_alone) {
            continue;
        }
        if known.is_empty() && consent == Consent::Ask {
            check_destination(wild, &former, has_baseline)?;
        }
        // A wildcard that matched nothing here stands for itself.
        sources.insert(pattern_of(wild));
        // What matched when the distfile was read may have been deleted in an earlier turn.
        let pattern = PathSet::new(std::slice::from_ref(&wild.pattern));
        let has_matched = |source: &&Bytes| {
            let path = source.strip_prefix(&wild.dir[1][..]).map(RelPath::lenient);
            matches!(path, Some(Ok(path)) if pattern.holds(&path))
        };
        sources.extend(
            job.targets.iter().map(|target| &target.root.source).filter(has_matched).cloned(),
        );
        pairs.retain(|(target, _)| !is_own(target, &sources));
        // What only the host has may be there for another source of the rule.
        let taken: HashSet<_> =
            pairs.iter().map(|(target, _)| target.root.name(&RelPath::ROOT)).collect();
        let absences = found.each_ref().map(|has| absence(wild, &known, has));
        let alike: HashSet<_> =
            lookalikes(all.iter().map(|path| &path[..])).into_iter().flatten().collect();
        for (at, (path, target)) in all.into_iter().zip(targets).enumerate() {
            let lacking = if found[Side::Here].contains(path) { Side::There } else { Side::Here };
            if lacking == Side::There || !taken.contains(&target.root.name(&RelPath::ROOT)) {
                let is_unlisted =
                    alike.contains(&at) && !found[lacking].contains(path) && !has_baseline(&target);
                pairs.push((
                    target,
                    if is_unlisted {
                        Absence::Unlisted(lacking)
                    } else {
                        absences[lacking].clone()
                    },
                ));
            }
        }
    }
    Ok(pairs)
}
