//! A classic client's requests to change things, carried out by the same applier as any other.

use super::dialect::owner_of;
use super::records::{self, ACK, ERROR, LOG, NOTE, fields, malformed, number, octal};
use super::server::{Served, Server, Trouble, look};
use crate::content::Checker;
use crate::disk::read::Reader;
use crate::disk::scan::{Litter, Mounts, Scan};
use crate::disk::{Cursor, Located, MOUNT_POINT, accounts};
use crate::job::{Filter, Flag, Notice, Options, Root};
use crate::report::{Deed, Event, Tense};
use crate::tree::{
    Action, Change, ChangeId, Digest, Found, Kind, Meta, Mode, Name, Op, Outcome, Piece, Place,
    RelPath, Role, State, Time,
};

/// What announces a file, link or directory.
struct Header {
    options: Options,
    meta: Meta,
    size: u64,
    position: (Root, RelPath),
    place: Place,
    at: Located,
}

impl Header {
    fn tense(&self) -> Tense {
        if self.options.has(Flag::Verify) { Tense::Needed } else { Tense::Done }
    }
}

fn change(place: &Place, action: Action) -> Op {
    Op::Change(Change::new(ChangeId(0), place.clone(), action))
}

fn existing(at: &Located) -> Option<State> {
    look(at).as_ref().and_then(Found::state).cloned()
}

impl Server<'_> {
    fn header(&mut self, text: &[u8]) -> Served<Header> {
        let unreadable = || malformed("a header that cannot be read");
        let [bits, mode, size, mtime, _, user, group, name] =
            fields(text).ok_or_else(unreadable)?;
        let mtime = Time { seconds: number(mtime).ok_or_else(unreadable)?, nanos: 0 };
        let mut header = self.attrs_header([bits, mode, user, group, name])?;
        (header.size, header.meta.mtime) = (number(size).ok_or_else(unreadable)?, Some(mtime));
        Ok(header)
    }

    fn attrs_header(&mut self, [bits, mode, user, group, name]: [&[u8]; 5]) -> Served<Header> {
        let options = self.options(bits)?;
        let mode =
            Some(Mode::new(octal(mode).ok_or_else(|| malformed("a mode that is not a number"))?));
        if !options.has(Flag::Verify) {
            self.policy.may_write()?;
        }
        let position = self.resolve(name)?;
        let (place, at) = self.locate(position.clone(), options)?;
        if at.path.is_empty() && !options.has(Flag::Verify) {
            Scan::new(&at.site, &Filter::default(), Litter::Sweep)
                .sweep_beside(&mut Cursor::default(), &at.path);
        }
        let meta = Meta { mode, user: owner_of(user), group: owner_of(group), ..Meta::default() };
        Ok(Header { options, meta, size: 0, position, place, at })
    }

    fn feed(&mut self, op: Op, data: Vec<u8>, notices: &mut Vec<Notice>) -> Served {
        Ok(self.applier().apply(vec![op], data, notices)?)
    }

    /// Commits what has been fed, and passes on what the applier has to say.
    fn conclude(&mut self, at: &Located, mut notices: Vec<Notice>) -> Served {
        self.applier().sync(&mut notices)?;
        let mut result = Ok(());
        for notice in &notices {
            match (notice, Event::of_notice(notice)) {
                (Notice::Outcome(_, Outcome::Failed(why)), _) => {
                    result = Err(format!("{}: {why}", at.name()).into())
                }
                (_, Some(event)) => self.tell(NOTE, &event)?,
                _ => {}
            }
        }
        result
    }

    fn perform(&mut self, place: &Place, at: &Located, action: Action) -> Served {
        let mut notices = Vec::new();
        self.feed(change(place, action), Vec::new(), &mut notices)?;
        self.conclude(at, notices)
    }

    fn tell(&self, kind: u8, event: &Event<'_>) -> Served {
        self.record.event(event);
        Ok(self.say(kind, &event.to_string())?)
    }

    /// Answers for a file or link that differed: in words if the client left the comparing to us.
    fn replaced(&self, header: &Header) -> Served {
        let name = header.at.name();
        let event = Event::on_host(Deed::Replace, header.tense(), &name);
        if header.options.has(Flag::Compare) {
            return self.tell(LOG, &event);
        }
        self.record.event(&event);
        self.ack()
    }

    pub fn receive_dir(&mut self, text: &[u8]) -> Served {
        let mut header = self.header(text)?;
        header.meta.mtime = None;
        let (name, tense) = (header.at.name(), header.tense());
        match existing(&header.at) {
            Some(state) if state.kind.is_dir() => self.adjust_dir(&header, &state)?,
            Some(_) if tense == Tense::Needed => {
                self.tell(NOTE, &Event::on_host(Deed::Remove, tense, &name))?
            }
            None if tense == Tense::Needed => {}
            _ => {
                self.perform(
                    &header.place,
                    &header.at,
                    Action::Put(Kind::Dir, header.meta.clone()),
                )?;
                self.tell(NOTE, &Event::on_host(Deed::Mkdir, tense, &name))?;
            }
        }
        if let (Tense::Done, Ok(any)) = (tense, Name::new(b"-")) {
            let inside = header.at.path.child(&any);
            Scan::new(&header.at.site, &Filter::default(), Litter::Sweep)
                .sweep_beside(&mut Cursor::default(), &inside);
        }
        self.entered = Some(header.position);
        self.ack()
    }

    /// In protocol 6 it is the server that compares a directory's mode and owner.
    fn adjust_dir(&mut self, header: &Header, state: &State) -> Served {
        let (options, attrs) = (&header.options, &state.attrs);
        let owner = |role, wanted: Option<_>| {
            let resolved = wanted.and_then(|wanted| accounts::resolve(role, wanted, options));
            resolved.filter(|owner| options.checks(role) && *owner != attrs.owner(role))
        };
        let mode =
            header.meta.mode.filter(|mode| !options.has(Flag::NoChkMode) && *mode != attrs.mode);
        let (user, group) =
            (owner(Role::User, header.meta.user), owner(Role::Group, header.meta.group));
        let meta = Meta { mode, user, group, ..Meta::default() };
        let deeds: Vec<_> = Deed::between(attrs, &meta.over(attrs)).collect();
        if !deeds.is_empty() && header.tense() == Tense::Done {
            self.perform(&header.place, &header.at, Action::Adjust(meta))?;
        }
        deeds.into_iter().try_for_each(|deed| {
            self.tell(NOTE, &Event::on_host(deed, header.tense(), &header.at.name()))
        })
    }

    pub fn receive_attrs(&mut self, text: &[u8]) -> Served {
        let header = self
            .attrs_header(fields(text).ok_or_else(|| malformed("a header that cannot be read"))?)?;
        if header.tense() == Tense::Done {
            self.perform(&header.place, &header.at, Action::Adjust(header.meta.clone()))?;
        }
        self.ack()
    }

    pub fn receive_file(&mut self, text: &[u8]) -> Served {
        const CHUNK: u64 = 256 << 10;
        let header = self.header(text)?;
        self.ack()?;
        let (mut notices, writing) = (Vec::new(), header.tense() == Tense::Done);
        let mut checker = Checker::new(header.size);
        let mut hasher = header.options.has(Flag::Compare).then(blake3::Hasher::new);
        if writing {
            let action = Action::Put(Kind::File { size: header.size }, header.meta.clone());
            self.feed(change(&header.place, action), Vec::new(), &mut notices)?;
        }
        for offset in (0..header.size).step_by(CHUNK as usize) {
            let bytes = self.port.input.bytes((header.size - offset).min(CHUNK) as usize)?;
            checker.add(&bytes);
            hasher.iter_mut().for_each(|hasher| _ = hasher.update(&bytes));
            if writing {
                self.feed(Piece::Data(bytes.len() as u32).into(), bytes, &mut notices)?;
            }
        }
        // Anything but an acknowledgement means that the client could not read the file.
        let whole = records::receive(&mut self.port)?.0 == ACK;
        let old = || {
            Reader::open(&mut Cursor::default(), &header.at.site, &header.at.path)
                .and_then(|old| old.digest())
                .ok()
        };
        let same = hasher.is_some_and(|hasher| old() == Some(Digest(hasher.finalize().into())));
        let mut result = Ok(());
        if writing {
            let end = if whole && !same {
                Piece::End(checker.finish())
            } else {
                Piece::Abandon(String::new())
            };
            self.feed(end.into(), Vec::new(), &mut notices)?;
            result = self.conclude(&header.at, notices);
            if whole && same {
                self.applier().count_as_arrived(&header.at);
            }
        }
        match result {
            Err(Trouble::Broken(error)) => Err(error.into()),
            _ if !whole => Ok(()),
            _ if same => Ok(records::send(&self.port, ERROR, b"")?),
            result => result.and_then(|()| self.replaced(&header)),
        }
    }

    pub fn receive_link(&mut self, text: &[u8]) -> Served {
        let header = self.header(text)?;
        self.ack()?;
        let target = self.port.input.line(64 << 10)?;
        if records::receive(&mut self.port)?.0 != ACK {
            return Ok(records::send(&self.port, ERROR, b"")?);
        }
        let kind = Kind::Link(Box::new(self.decode(&target)?.into()));
        if header.options.has(Flag::Compare)
            && existing(&header.at).is_some_and(|state| state.kind == kind)
        {
            return self.ack();
        }
        if header.tense() == Tense::Done {
            self.perform(&header.place, &header.at, Action::Put(kind, header.meta.clone()))?;
        }
        self.replaced(&header)?;
        self.end_of_list()
    }

    fn end_of_list(&mut self) -> Served {
        records::send(&self.port, b'E', b"")?;
        match records::receive(&mut self.port)?.0 {
            records::ACK | records::ERROR => Ok(()),
            _ => Err(Trouble::Refused("the end of a list was not acknowledged".into())),
        }
    }

    pub fn receive_hard_link(&mut self, text: &[u8]) -> Served {
        let [bits, leader, name] =
            fields(text).ok_or_else(|| malformed("a hard link without two names"))?;
        // Either name may have a space, so the second is known only from the query before.
        let (names, queried) = (&text[bits.len() + 1..], self.queried.clone());
        let split = names
            .strip_suffix(&queried[..])
            .and_then(|rest| rest.strip_suffix(b" "))
            .filter(|_| !queried.is_empty());
        let (leader, name) = split.map_or((leader, name), |leader| (leader, &queried[..]));
        let options = self.options(bits)?;
        if options.has(Flag::Verify) {
            return self.ack();
        }
        self.policy.may_write()?;
        let leader =
            self.within_entered(Root::at(&self.decode(leader)?, Default::default(), options));
        let (leader, _) = self.locate(leader, options)?;
        let (place, at) = self.locate(self.resolve(name)?, options)?;
        self.perform(&place, &at, Action::HardLink(leader))?;
        self.ack()
    }

    /// A path within the tree that the client is in, as such, so that no link is followed to it.
    fn within_entered(&self, root: Root) -> (Root, RelPath) {
        let whole = |root: &Root| RelPath::lenient(&root.name(&RelPath::ROOT)).ok();
        let within = self.entered.as_ref().and_then(|(entered, _)| {
            Some((entered.clone(), whole(&root)?.beneath(&whole(entered)?)?))
        });
        within.unwrap_or((root, RelPath::ROOT))
    }

    pub fn clean(&mut self, text: &[u8]) -> Served {
        let listed = self.offer_names(text);
        self.settle(listed)?;
        self.end_of_list()
    }

    fn offer_names(&mut self, text: &[u8]) -> Served {
        let options = self.options(text)?;
        let dir = self.entered.clone().map_or_else(|| self.resolve(b"."), Ok)?;
        let (place, at) = self.locate(dir, options)?;
        // Under `verify` the client cleans a directory that has not been made.
        let is_dir = existing(&at).is_some_and(|state| state.kind.is_dir());
        let listing = is_dir
            .then(|| {
                Scan::new(&at.site, &Filter::default(), Litter::Leave)
                    .collect(&at.path, |_| false)
                    .pop()
            })
            .flatten();
        let entries = listing
            .map_or(Ok(Vec::new()), |listing| listing.entries)
            .map_err(|why| format!("{}: {why}", at.name()))?;
        self.ack()?;
        for entry in entries {
            let name = self.dialect.encode(&entry.name);
            if name.contains(&b'\n') {
                continue;
            }
            records::send(&self.port, b'Q', &name)?;
            if records::receive(&mut self.port)?.0 == b'Y' {
                let doomed = Place { root: place.root, path: at.path.child(&entry.name) };
                // An error would end the client's part in the cleaning, and leave the two out of step.
                match self.remove(doomed, &entry.found, &options) {
                    Err(Trouble::Refused(why)) => {
                        self.say(NOTE, &format!("REMOTE ERROR: {why}"))?
                    }
                    other => other?,
                }
            }
        }
        Ok(())
    }

    fn remove(&mut self, place: Place, found: &Found, options: &Options) -> Served {
        let at = self.applier().ground.locate(place.clone())?;
        if options.has(Flag::Verify) {
            return self.tell(LOG, &Event::on_host(Deed::Remove, Tense::Needed, &at.name()));
        }
        self.policy.may_write()?;
        let filter = Filter::default();
        let scan = Scan::new(&at.site, &filter, Litter::Sweep).at_mounts(Mounts::Stop);
        let left = |path: &RelPath, why: &str| {
            Err(format!("{}: not removed: {why}", at.site.root.name(path)).into())
        };
        if scan.is_mount_point(&at.path) {
            return left(&at.path, MOUNT_POINT);
        }
        let listings = if found.is_dir() { scan.collect(&at.path, |_| true) } else { Vec::new() };
        for listing in &listings {
            if let Err(why) = &listing.entries {
                return left(&listing.path, why);
            }
        }
        let beneath = listings
            .iter()
            .rev()
            .flat_map(|dir| dir.readable().iter().map(|entry| dir.path.child(&entry.name)));
        for path in beneath.chain([place.path.clone()]) {
            let at = Located::new(at.site.clone(), path.clone());
            self.perform(&Place { root: place.root, path }, &at, Action::Remove)?;
            self.tell(NOTE, &Event::on_host(Deed::Remove, Tense::Done, &at.name()))?;
        }
        Ok(())
    }
}
