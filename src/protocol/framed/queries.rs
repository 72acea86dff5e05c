//! The exchanges that only ask, which both engines use.

use super::frame::Sender;
use super::link::{Link, RuleError, out_of_turn};
use super::message::{Features, ListedFile, Reply, Request};
use super::packer::in_batches;
use crate::content::{Recipe, Signature};
use crate::job::{Job, MAX_NAMES, Notice, PathSet, Pattern, Root, Stream, Timing};
use crate::model::{
    Bytes, Digest, FileError, Location, Name, Piece, Place, RelPath, RootId, State, lock,
};
use std::borrow::Borrow;
use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Mutex;

impl Link {
    /// The digests of these files, or why each could not be read as it was listed.
    pub fn digests(
        &mut self,
        files: impl ExactSizeIterator<Item = ListedFile> + Send,
    ) -> Result<Vec<Result<Digest, FileError>>, RuleError> {
        self.digests_of_busy_files(files, |_, _| Err(out_of_turn()))
    }

    /// The same for a two-way root. `revise` hears of each file that was hashed in a later version.
    pub fn digests_of_busy_files(
        &mut self,
        files: impl ExactSizeIterator<Item = ListedFile> + Send,
        mut revise: impl FnMut(usize, State) -> io::Result<()>,
    ) -> Result<Vec<Result<Digest, FileError>>, RuleError> {
        let (count, mut all) = (files.len(), Vec::new());
        let send = |sender: &mut Sender| {
            in_batches(sender, files, ListedFile::max_encoded_len, Request::Hash)
        };
        self.exchange(send, |reply, _| match reply {
            Reply::Revised(at, state)
                if all.len() + (at as usize) < count && state.kind.size().is_some() =>
            {
                revise(all.len() + at as usize, state)
            }
            Reply::Digests(digests) if all.len() + digests.len() <= count => {
                all.extend(digests);
                Ok(())
            }
            _ => Err(out_of_turn()),
        })?;
        if all.len() == count { Ok(all) } else { Err(out_of_turn().into()) }
    }

    /// Starts a two-way rule, or fails if the server refuses it. The first root is located in the
    /// same round trip.
    pub fn begin_rule(&mut self, job: &Job, roots: &[Root]) -> Result<(), RuleError> {
        let opening = self.opening(job, roots, Timing::AsReady);
        let (locates, mut found) = (self.features.has(Features::RUNS) && !roots.is_empty(), None);
        let send = |sender: &mut Sender| {
            opening(sender)?;
            if locates { sender.send(&Request::Locate(RootId(0))) } else { Ok(()) }
        };
        let begun = self.exchange(send, |reply, _| {
            if let Reply::Location(location) = reply {
                found = location;
            }
            Ok(())
        });
        self.first_location = found;
        begun
    }

    /// What a root is, if the server can tell.
    pub fn locate(&mut self, root: RootId) -> Result<Option<Location>, RuleError> {
        if let Some(location) = self.first_location.take().filter(|_| root == RootId(0)) {
            return Ok(Some(location));
        }
        let mut found = None;
        if self.features.has(Features::RUNS) {
            self.exchange(
                |sender| sender.send(&Request::Locate(root)),
                |reply, _| {
                    let Reply::Location(location) = reply else { return Err(out_of_turn()) };
                    found = location;
                    Ok(())
                },
            )?;
        }
        Ok(found)
    }

    /// For each path, whether the host takes the name that comes with it for the same as its own.
    /// A server that cannot be asked is taken to tell all names apart.
    pub fn confuses(&mut self, pairs: Vec<(Place, Name)>) -> Result<Vec<bool>, RuleError> {
        let (count, mut all) = (pairs.len(), Vec::new());
        if count == 0 || !self.features.has(Features::HOSTS) {
            return Ok(vec![false; count]);
        }
        let encoded_len = |(place, name): &(Place, Name)| place.path.len() + name.len() + 16;
        let send = |sender: &mut Sender| in_batches(sender, pairs, encoded_len, Request::Confuses);
        self.exchange(send, |reply, _| match reply {
            Reply::Confused(answers) if all.len() + answers.len() <= count => {
                all.extend(answers);
                Ok(())
            }
            _ => Err(out_of_turn()),
        })?;
        if all.len() == count { Ok(all) } else { Err(out_of_turn().into()) }
    }

    /// The paths beneath `dir` that match. The server must have the feature `RUNS`.
    pub fn matches(
        &mut self,
        dir: Root,
        pattern: &Pattern,
    ) -> Result<BTreeSet<RelPath>, RuleError> {
        let (wanted, mut all) = (PathSet::new(std::slice::from_ref(pattern)), BTreeSet::new());
        self.exchange(
            |sender| sender.send(&Request::Match(dir, pattern.clone())),
            |reply, _| match reply {
                Reply::Matches(paths)
                    if all.len() < MAX_NAMES && paths.iter().all(|path| wanted.holds(path)) =>
                {
                    all.extend(paths);
                    Ok(())
                }
                _ => Err(out_of_turn()),
            },
        )?;
        Ok(all)
    }

    /// The signatures of these files, as far as they can be read.
    pub fn signatures(
        &mut self,
        files: &[ListedFile],
    ) -> Result<Vec<Option<Signature>>, RuleError> {
        let mut all = Vec::new();
        let send = |sender: &mut Sender| {
            files.iter().try_for_each(|file| sender.send(&Request::Sign(file.clone())))
        };
        self.exchange(send, |reply, _| match reply {
            Reply::Signature(signature) if all.len() < files.len() => {
                all.push(signature);
                Ok(())
            }
            _ => Err(out_of_turn()),
        })?;
        Ok(all)
    }

    /// For each signed file whose old version on the host has any of its blocks, how to send it.
    pub fn recipes<K: Send>(
        &mut self,
        signed: impl Iterator<Item = (K, Place, impl Borrow<Signature>)> + Send,
    ) -> Result<Vec<(K, Recipe)>, RuleError> {
        let (asked, mut recipes) = (Mutex::new(VecDeque::new()), Vec::new());
        let send = |sender: &mut Sender| {
            { signed }.try_for_each(|(key, place, signature)| {
                let signature = signature.borrow();
                lock(&asked).push_back((key, signature.checksum, signature.keys.len()));
                sender.send(&Request::Search(place, signature.clone()))
            })
        };
        self.exchange(send, |reply, _| match (reply, lock(&asked).pop_front()) {
            (Reply::Runs(runs), Some((key, checksum, most))) if runs.len() <= most => {
                recipes.extend((!runs.is_empty()).then_some((key, Recipe { runs, checksum })));
                Ok(())
            }
            _ => Err(out_of_turn()),
        })?;
        Ok(recipes)
    }

    /// Runs a command in a directory of the host. Returns its output, and what it said otherwise.
    pub fn output_of(
        &mut self,
        dir: &Bytes,
        command: &Bytes,
        mut aside: impl FnMut(&[u8]),
    ) -> (Vec<Bytes>, Result<(), RuleError>) {
        let mut lines = Vec::new();
        let send = |sender: &mut Sender| {
            sender.send(&Request::Run { dir: dir.clone(), command: command.clone() })
        };
        let ended = self.exchange(send, |reply, _| {
            let Reply::Notices(notices) = reply else { return Err(out_of_turn()) };
            for notice in notices {
                match notice {
                    Notice::Output(Stream::Out, _) if lines.len() == MAX_NAMES => {
                        return Err(std::io::Error::other(
                            "a command prints more than a million names",
                        ));
                    }
                    Notice::Output(Stream::Out, line) => lines.push(line),
                    Notice::Output(Stream::Err, line) => aside(&line),
                    _ => {}
                }
            }
            Ok(())
        });
        (lines, ended)
    }

    /// Hands over each file whole, with its index. The caller bounds their listed sizes.
    pub fn contents(
        &mut self,
        files: Vec<ListedFile>,
        mut take: impl FnMut(usize, Result<Vec<u8>, FileError>),
    ) -> Result<(), RuleError> {
        let sizes: Vec<_> = files.iter().map(|file| file.state.kind.size().unwrap_or(0)).collect();
        let (mut at, mut contents) = (0, Vec::new());
        let send = |sender: &mut Sender| {
            in_batches(
                sender,
                files.into_iter().map(|file| (file, None)),
                |(file, _)| file.max_encoded_len(),
                Request::Fetch,
            )
        };
        self.exchange(send, |reply, data| {
            let (Reply::Pieces(pieces), mut data) = (reply, data.as_ref()) else {
                return Err(out_of_turn());
            };
            for piece in pieces {
                let room = sizes.get(at).ok_or_else(out_of_turn)? - contents.len() as u64;
                match piece {
                    Piece::Data(length) if u64::from(length) <= room => {
                        contents.extend(data.split_off(..length as usize).ok_or_else(out_of_turn)?)
                    }
                    Piece::Hole(length) if length <= room => {
                        contents.resize(contents.len() + length as usize, 0)
                    }
                    Piece::End(_) | Piece::Abandon(_) => {
                        let whole = std::mem::take(&mut contents);
                        take(
                            at,
                            if let Piece::Abandon(why) = piece { Err(why) } else { Ok(whole) },
                        );
                        at += 1;
                    }
                    _ => return Err(out_of_turn()),
                }
            }
            Ok(())
        })
    }
}
