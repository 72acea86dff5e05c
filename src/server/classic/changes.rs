//! A classic client's requests to change things, carried out by the same applier as any other.

use super::session::{ClassicServer, RequestError, Served, look};
use crate::content::Checksummer;
use crate::fs::{
    Cursor, FileReader, MOUNT_POINT, Mounts, ResolvedPath, Scan, StaleTemps, accounts,
};
use crate::job::{Filter, Flag, Notice, Options, Root};
use crate::model::{
    Action, Change, ChangeId, Digest, Found, Kind, Meta, Mode, Name, Op, Outcome, Piece, Place,
    RelPath, Role, State, Time,
};
use crate::protocol::classic::{
    ACK, ERROR, LOG, NOTE, fields, malformed, number, octal, owner_of, records,
};
use crate::report::{ChangeKind, Completion, Event};

/// What announces a file, link or directory.
struct ClassicHeader {
    options: Options,
    meta: Meta,
    size: u64,
    position: (Root, RelPath),
    place: Place,
    at: ResolvedPath,
}

impl ClassicHeader {
    fn completion(&self) -> Completion {
        if self.options.has(Flag::Verify) { Completion::Needed } else { Completion::Done }
    }
}

fn change(place: &Place, action: Action) -> Op {
    Op::Change(Change::new(ChangeId(0), place.clone(), action))
}

fn existing(at: &ResolvedPath) -> Option<State> {
    look(at).as_ref().and_then(Found::state).cloned()
}

impl ClassicServer<'_> {
    fn header(&mut self, text: &[u8]) -> Served<ClassicHeader> {
        let unreadable = || malformed("a header that cannot be read");
        let [bits, mode, size, mtime, _, user, group, name] =
            fields(text).ok_or_else(unreadable)?;
        let mtime = Time { seconds: number(mtime).ok_or_else(unreadable)?, nanos: 0 };
        let mut header = self.attrs_header([bits, mode, user, group, name])?;
        (header.size, header.meta.mtime) = (number(size).ok_or_else(unreadable)?, Some(mtime));
        Ok(header)
    }

    fn attrs_header(
        &mut self,
        [bits, mode, user, group, name]: [&[u8]; 5],
    ) -> Served<ClassicHeader> {
        let options = self.options(bits)?;
        let mode =
            Some(Mode::new(octal(mode).ok_or_else(|| malformed("a mode that is not a number"))?));
        if !options.has(Flag::Verify) {
            self.policy.may_write().map_err(|error| error.to_string())?;
        }
        let position = self.resolve(name)?;
        let (place, at) = self.locate(position.clone(), options)?;
        if at.path.is_empty() && !options.has(Flag::Verify) {
            Scan::new(&at.tree, &Filter::default(), StaleTemps::Sweep)
                .sweep_beside(&mut Cursor::default(), &at.path);
        }
        let meta = Meta { mode, user: owner_of(user), group: owner_of(group), ..Meta::default() };
        Ok(ClassicHeader { options, meta, size: 0, position, place, at })
    }

    fn feed(&mut self, op: Op, data: Vec<u8>, notices: &mut Vec<Notice>) -> Served {
        Ok(self.applier().apply(vec![op], data, notices)?)
    }

    /// Commits what has been fed, and passes on what the applier has to say.
    fn conclude(&mut self, at: &ResolvedPath, mut notices: Vec<Notice>) -> Served {
        self.applier().sync(&mut notices)?;
        let mut result = Ok(());
        for notice in &notices {
            match (notice, Event::of_notice(notice)) {
                (Notice::Outcome(_, Outcome::Failed(why)), _) => {
                    result = Err(format!("{}: {why}", at.name()).into())
                }
                (_, Some(event)) => self.notify(NOTE, &event)?,
                _ => {}
            }
        }
        result
    }

    fn perform(&mut self, place: &Place, at: &ResolvedPath, action: Action) -> Served {
        let mut notices = Vec::new();
        self.feed(change(place, action), Vec::new(), &mut notices)?;
        self.conclude(at, notices)
    }

    fn notify(&self, kind: u8, event: &Event<'_>) -> Served {
        self.record.event(event);
        Ok(self.say(kind, &event.to_string())?)
    }

    /// Answers for a file or link that differed: in words if the client left the comparing to us.
    fn replaced(&self, header: &ClassicHeader) -> Served {
        let name = header.at.name();
        let event = Event::on_host(ChangeKind::Replace, header.completion(), &name);
        if header.options.has(Flag::Compare) {
            return self.notify(LOG, &event);
        }
        self.record.event(&event);
        self.ack()
    }

    pub fn receive_dir(&mut self, text: &[u8]) -> Served {
        let mut header = self.header(text)?;
        header.meta.mtime = None;
        let (name, completion) = (header.at.name(), header.completion());
        match existing(&header.at) {
            Some(state) if state.kind.is_dir() => self.adjust_dir(&header, &state)?,
            Some(_) if completion == Completion::Needed => {
                self.notify(NOTE, &Event::on_host(ChangeKind::Remove, completion, &name))?
            }
            None if completion == Completion::Needed => {}
            _ => {
                self.perform(
                    &header.place,
                    &header.at,
                    Action::Put(Kind::Dir, header.meta.clone()),
                )?;
                self.notify(NOTE, &Event::on_host(ChangeKind::Mkdir, completion, &name))?;
            }
        }
        if let (Completion::Done, Ok(any)) = (completion, Name::new(b"-")) {
            let inside = header.at.path.child(&any);
            Scan::new(&header.at.tree, &Filter::default(), StaleTemps::Sweep)
                .sweep_beside(&mut Cursor::default(), &inside);
        }
        self.entered = Some(header.position);
        self.ack()
    }

    /// In protocol 6 it is the server that compares a directory's mode and owner.
    fn adjust_dir(&mut self, header: &ClassicHeader, state: &State) -> Served {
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
        let change_kinds: Vec<_> = ChangeKind::between(attrs, &meta.over(attrs)).collect();
        if !change_kinds.is_empty() && header.completion() == Completion::Done {
            self.perform(&header.place, &header.at, Action::Adjust(meta))?;
        }
        change_kinds.into_iter().try_for_each(|change_kind| {
            self.notify(NOTE, &Event::on_host(change_kind, header.completion(), &header.at.name()))
        })
    }

    pub fn receive_attrs(&mut self, text: &[u8]) -> Served {
        let header = self
            .attrs_header(fields(text).ok_or_else(|| malformed("a header that cannot be read"))?)?;
        if header.completion() == Completion::Done {
            self.perform(&header.place, &header.at, Action::Adjust(header.meta.clone()))?;
        }
        self.ack()
    }

    pub fn receive_file(&mut self, text: &[u8]) -> Served {
        const CHUNK: u64 = 256 << 10;
        let header = self.header(text)?;
        self.ack()?;
        let (mut notices, writing) = (Vec::new(), header.completion() == Completion::Done);
        let mut checksummer = Checksummer::new(header.size);
        let mut hasher = header.options.has(Flag::Compare).then(blake3::Hasher::new);
        if writing {
            let action = Action::Put(Kind::File { size: header.size }, header.meta.clone());
            self.feed(change(&header.place, action), Vec::new(), &mut notices)?;
        }
        for offset in (0..header.size).step_by(CHUNK as usize) {
            let bytes = self.port.input.bytes((header.size - offset).min(CHUNK) as usize)?;
            checksummer.add(&bytes);
            for hasher in hasher.iter_mut() {
                let _ = hasher.update(&bytes);
            }
            if writing {
                self.feed(Piece::Data(bytes.len() as u32).into(), bytes, &mut notices)?;
            }
        }
        // Anything but an acknowledgement means that the client could not read the file.
        let whole = records::receive(&mut self.port)?.0 == ACK;
        let old = || {
            FileReader::open(&mut Cursor::default(), &header.at.tree, &header.at.path)
                .and_then(|old| old.digest())
                .ok()
        };
        let same = hasher.is_some_and(|hasher| old() == Some(Digest(hasher.finalize().into())));
        let mut result = Ok(());
        if writing {
            let end = if whole && !same {
                Piece::End(checksummer.finish())
            } else {
                Piece::Abandon("".into())
            };
            self.feed(end.into(), Vec::new(), &mut notices)?;
            result = self.conclude(&header.at, notices);
            if whole && same {
                self.applier().count_as_arrived(&header.at);
            }
        }
        match result {
            Err(RequestError::Broken(error)) => Err(error.into()),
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
        if header.completion() == Completion::Done {
            self.perform(&header.place, &header.at, Action::Put(kind, header.meta.clone()))?;
        }
        self.replaced(&header)?;
        self.end_of_list()
    }

    fn end_of_list(&mut self) -> Served {
        records::send(&self.port, b'E', b"")?;
        match records::receive(&mut self.port)?.0 {
            records::ACK | records::ERROR => Ok(()),
            _ => Err(RequestError::Refused("the end of a list was not acknowledged".into())),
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
        self.policy.may_write().map_err(|error| error.to_string())?;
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
                Scan::new(&at.tree, &Filter::default(), StaleTemps::Leave)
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
                let to_remove = Place { root: place.root, path: at.path.child(&entry.name) };
                // An error would end the client's part in the cleaning, and leave the two out of step.
                match self.remove(to_remove, &entry.found, &options) {
                    Err(RequestError::Refused(why)) => {
                        self.say(NOTE, &format!("REMOTE ERROR: {why}"))?
                    }
                    other => other?,
                }
            }
        }
        Ok(())
    }

    fn remove(&mut self, place: Place, found: &Found, options: &Options) -> Served {
        let at = self.applier().context.locate(place.clone())?;
        if options.has(Flag::Verify) {
            return self
                .notify(LOG, &Event::on_host(ChangeKind::Remove, Completion::Needed, &at.name()));
        }
        self.policy.may_write().map_err(|error| error.to_string())?;
        let filter = Filter::default();
        let scan = Scan::new(&at.tree, &filter, StaleTemps::Sweep).at_mounts(Mounts::Stop);
        let left = |path: &RelPath, why: &str| {
            Err(format!("{}: not removed: {why}", at.tree.root.name(path)).into())
        };
        if scan.is_mount_point(&at.path) {
            return left(&at.path, MOUNT_POINT);
        }
        let listings = if found.is_dir() { scan.collect(&at.path, |_| true) } else { Vec::new() };
        for listing in &listings {
            if let Err(why) = &listing.entries {
                return left(&listing.path, why.text());
            }
        }
        let beneath = listings
            .iter()
            .rev()
            .flat_map(|dir| dir.readable().iter().map(|entry| dir.path.child(&entry.name)));
        for path in beneath.chain([place.path.clone()]) {
            let at = ResolvedPath::new(at.tree.clone(), path.clone());
            self.perform(&Place { root: place.root, path }, &at, Action::Remove)?;
            self.notify(NOTE, &Event::on_host(ChangeKind::Remove, Completion::Done, &at.name()))?;
        }
        Ok(())
    }
}
