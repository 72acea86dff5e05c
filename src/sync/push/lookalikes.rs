//! New names that a host may take for others in their directory, as `Docs` for `docs`.
//!
//! They are left out of the plan until the host has said which of them it confuses.

use super::step::Existing;
use crate::model::{Entry, Listing, Name, Place, RootId, lookalikes};

/// A name is not tried against more than so many others.
const MOST_RIVALS: usize = 16;

/// Names of one directory that differ only in case or form.
pub struct Lookalikes {
    pub root: RootId,
    /// The index of the source's listing.
    pub dir: usize,
    pub over: Existing,
    /// The entries of that listing which the host does not list.
    pub new: Vec<usize>,
    /// The names that both list.
    shared: Vec<Name>,
    /// What only the host lists.
    pub extra: Vec<Entry>,
}

/// What a new name turns out to be.
pub enum NameVerdict {
    Distinct,
    /// The new name for what the host has.
    Respelt(Entry),
    /// The host cannot have it beside this one.
    Taken(Name),
}

impl Lookalikes {
    /// Finds the groups in one directory, and takes their extra entries out of `theirs`.
    pub fn find(
        root: RootId,
        dir: usize,
        over: Existing,
        ours: &Listing,
        theirs: &mut Vec<Entry>,
    ) -> Vec<Self> {
        let is_listed = |name: &Name| theirs.binary_search_by(|entry| entry.name.cmp(name)).is_ok();
        let entries = ours.readable();
        let new: Vec<usize> = (0..entries.len())
            .filter(|at| entries[*at].found.state().is_some() && !is_listed(&entries[*at].name))
            .collect();
        if new.is_empty() {
            return Vec::new();
        }
        let names =
            new.iter().map(|at| &entries[*at]).chain(theirs.iter()).map(|entry| &entry.name[..]);
        let mut groups = Vec::new();
        for members in lookalikes(names).into_iter().filter(|members| members[0] < new.len()) {
            let mut group =
                Self { root, dir, over, new: Vec::new(), shared: Vec::new(), extra: Vec::new() };
            for member in members {
                match member.checked_sub(new.len()).map(|at| &theirs[at]) {
                    None => group.new.push(new[member]),
                    Some(entry) if ours.get(&entry.name).is_some() => {
                        group.shared.push(entry.name.clone())
                    }
                    Some(entry) => group.extra.push(entry.clone()),
                }
            }
            groups.push(group);
        }
        let mut held: Vec<_> =
            groups.iter().flat_map(|group| &group.extra).map(|entry| &entry.name).collect();
        held.sort();
        theirs.retain(|entry| held.binary_search(&&entry.name).is_err());
        groups
    }

    fn rivals(&self, position: usize, ours: &Listing) -> Vec<Name> {
        let earlier = self.new[..position].iter().map(|at| &ours.readable()[*at].name);
        let extra = self.extra.iter().map(|entry| &entry.name);
        self.shared.iter().chain(earlier).chain(extra).take(MOST_RIVALS).cloned().collect()
    }

    pub fn questions(&self, ours: &Listing) -> Vec<(Place, Name)> {
        let mut questions = Vec::new();
        for (position, at) in self.new.iter().enumerate() {
            let place =
                Place { root: self.root, path: ours.path.child(&ours.readable()[*at].name) };
            questions.extend(
                self.rivals(position, ours).into_iter().map(|rival| (place.clone(), rival)),
            );
        }
        questions
    }

    /// A verdict for each new name, from the answers to the `questions`. What is respelt leaves `extra`.
    pub fn judge(
        &mut self,
        ours: &Listing,
        answers: &mut impl Iterator<Item = bool>,
    ) -> Vec<NameVerdict> {
        let first_confused = |position| {
            let rivals = self.rivals(position, ours).into_iter().zip(&mut *answers);
            rivals.filter(|(_, is_confused)| *is_confused).collect::<Vec<_>>().into_iter().next()
        };
        let confused: Vec<_> = (0..self.new.len()).map(first_confused).collect();
        let judge = |rival: Option<(Name, bool)>| {
            let Some((rival, _)) = rival else { return NameVerdict::Distinct };
            match self
                .extra
                .iter()
                .position(|entry| entry.name == rival && entry.found.state().is_some())
            {
                Some(at) => NameVerdict::Respelt(self.extra.remove(at)),
                None => NameVerdict::Taken(rival),
            }
        };
        confused.into_iter().map(judge).collect()
    }
}
