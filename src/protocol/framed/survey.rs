//! The client's reading of a survey.

use super::link::out_of_turn;
use super::message::Finding;
use crate::content::NameKey;
use crate::model::{Account, Entry, Found, Listing, Place, RootId, Volume};
use std::io;

/// One thing that a survey found, checked and put together.
pub enum SurveyItem {
    Owners(Vec<Option<Account>>),
    Top(RootId, Option<Found>),
    Dir(RootId, Listing),
    Volume(Place, Volume),
    Partial(NameKey),
    Shared(Place),
}

/// Puts the findings of one survey together.
pub struct Survey {
    roots: std::ops::Range<u32>,
    entries: Vec<Entry>,
    /// What the entries so far take in memory, roughly.
    bytes: usize,
}

impl Survey {
    /// About 30 million entries. Nothing else would stop a server that lists for ever.
    const MOST_BYTES: usize = 4 << 30;

    pub fn new(roots: std::ops::Range<u32>) -> Self {
        Self { roots, entries: Vec::new(), bytes: 0 }
    }

    pub fn take(
        &mut self,
        findings: Vec<Finding>,
        mut see: impl FnMut(SurveyItem) -> io::Result<()>,
    ) -> io::Result<()> {
        for finding in findings {
            self.bytes += size_of::<Entry>();
            match finding {
                Finding::Owners(owners) => see(SurveyItem::Owners(owners))?,
                Finding::Top(root, found) if self.roots.contains(&root.0) => {
                    see(SurveyItem::Top(root, found))?
                }
                Finding::Entries(entries) => {
                    let extra = |entry: &Entry| match &entry.found {
                        Found::Present(state) => state.max_encoded_len() - 600,
                        Found::Excepted => 0,
                        Found::Unreadable(why) => why.text().len(),
                    };
                    self.bytes += entries
                        .iter()
                        .map(|entry| size_of::<Entry>() + entry.name.len() + extra(entry))
                        .sum::<usize>();
                    if self.entries.is_empty() {
                        self.entries = entries
                    } else {
                        self.entries.extend(entries)
                    }
                }
                Finding::Dir(place, why) if self.roots.contains(&place.root.0) => {
                    let entries = std::mem::take(&mut self.entries);
                    if !entries.is_sorted_by(|a, b| a.name < b.name) {
                        return Err(io::Error::new(
                            io::ErrorKind::InvalidData,
                            "the server sent a listing that is out of order",
                        ));
                    }
                    self.bytes += place.path.len();
                    see(SurveyItem::Dir(
                        place.root,
                        Listing { path: place.path, entries: why.map_or(Ok(entries), Err) },
                    ))?;
                }
                Finding::Volume(place, volume) if self.roots.contains(&place.root.0) => {
                    self.bytes += place.path.len();
                    see(SurveyItem::Volume(place, volume))?
                }
                Finding::Shared(place) if self.roots.contains(&place.root.0) => {
                    self.bytes += place.path.len();
                    see(SurveyItem::Shared(place))?
                }
                Finding::Partial(target) => see(SurveyItem::Partial(target))?,
                Finding::Top(..) | Finding::Dir(..) | Finding::Volume(..) | Finding::Shared(_) => {
                    return Err(out_of_turn());
                }
            }
            if self.bytes > Self::MOST_BYTES {
                return Err(io::Error::other(
                    "the server lists more than 4 GiB of names; split the rule",
                ));
            }
        }
        Ok(())
    }
}

#[test]
fn a_host_may_list_4_gib() {
    use crate::model::{Name, Place, RelPath};
    let mib = || {
        let why = "?".repeat((1 << 20) - 3 * size_of::<Entry>() - 1).into();
        let entry = Entry { name: Name::new(b"f").unwrap(), found: Found::Unreadable(why) };
        let place = Place { root: RootId(0), path: RelPath::ROOT };
        vec![Finding::Entries(vec![entry]), Finding::Dir(place, None)]
    };
    let mut survey = Survey::new(0..1);
    for _ in 0..4096 {
        survey.take(mib(), |_| Ok(())).unwrap();
    }
    let refusal = survey.take(vec![Finding::Top(RootId(0), None)], |_| Ok(())).unwrap_err();
    assert!(refusal.to_string().contains("more than 4 GiB"));
}
