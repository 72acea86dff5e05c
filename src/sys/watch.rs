//! Events from the file systems: inotify and the table of mounts on Linux, and none elsewhere.

use std::io;

/// What has happened to a name in a watched directory or, with an empty name, to that directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(any(not(target_os = "linux"), feature = "posix"), allow(dead_code))]
pub enum FileEvent {
    Created,
    MovedIn,
    /// It was deleted or moved away.
    Removed,
    Written,
    /// A writer has closed it.
    Closed,
    Attributes,
    /// The directory is gone or unmounted, and its watch with it.
    WatchEnded,
    /// Events were lost, for any of the watches.
    Overflow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct WatchId(i32);

/// Which events are wanted of a directory. Asking again only adds to them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    Names,
    Everything,
}

/// Why the system gives no events.
#[derive(Debug, thiserror::Error)]
#[allow(dead_code)] // Each platform has some of these.
pub enum NoEvents {
    #[error("this system gives no events")]
    Unsupported,
    #[error("the limit of inotify watches is reached; raise fs.inotify.max_user_watches")]
    WatchLimit,
    #[error("inotify cannot be used ({0}); raise fs.inotify.max_user_instances")]
    InstanceLimit(io::Error),
}

#[cfg(all(target_os = "linux", not(feature = "posix")))]
pub use inotify::Notifier;
#[cfg(any(not(target_os = "linux"), feature = "posix"))]
pub use unsupported::Notifier;

#[cfg(all(target_os = "linux", not(feature = "posix")))]
mod inotify {
    use super::{FileEvent, Interest, NoEvents, WatchId};
    use crate::model::Bytes;
    use crate::sys::stat::Links;
    use rustix::event::{PollFd, PollFlags, Timespec};
    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
    use rustix::io::Errno;
    use std::collections::HashSet;
    use std::fs::File;
    use std::io::{self, Read, Seek};
    use std::mem::MaybeUninit;
    use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
    use std::path::Path;
    use std::time::Duration;

    pub struct Notifier {
        events: OwnedFd,
        /// The table of mounts, and each mount's number and place as they were last read.
        mount_table: Option<File>,
        mounts: HashSet<(Bytes, Bytes)>,
    }

    /// The table writes a space, a tab, a newline and a backslash in octal.
    fn unescape(field: &[u8]) -> Bytes {
        let mut parts = field.split(|byte| *byte == b'\\');
        let mut plain = parts.next().unwrap_or_default().to_vec();
        for part in parts {
            let (digits, rest) = part.split_at(part.len().min(3));
            plain.extend(str::from_utf8(digits).ok().and_then(|n| u8::from_str_radix(n, 8).ok()));
            plain.extend(rest);
        }
        plain.into()
    }

    impl Notifier {
        pub fn new() -> Result<Self, NoEvents> {
            let events = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)
                .map_err(|error| NoEvents::InstanceLimit(error.into()))?;
            let mount_table = File::open("/proc/self/mountinfo").ok();
            let mut notifier = Self { events, mount_table, mounts: HashSet::new() };
            notifier.changed_mounts();
            Ok(notifier)
        }

        /// Nothing if `dir` is no directory that can be read. One directory always gets the same id.
        pub fn add(
            &self,
            dir: &Path,
            interest: Interest,
            links: Links,
        ) -> Result<Option<WatchId>, NoEvents> {
            use WatchFlags as W;
            let mut flags =
                W::CREATE | W::DELETE | W::MOVE | W::ONLYDIR | W::EXCL_UNLINK | W::MASK_ADD;
            flags.set(W::MODIFY | W::CLOSE_WRITE | W::ATTRIB, interest == Interest::Everything);
            flags.set(W::DONT_FOLLOW, links == Links::Refuse);
            match inotify::add_watch(&self.events, dir, flags) {
                Err(Errno::NOSPC | Errno::NOMEM) => Err(NoEvents::WatchLimit),
                other => Ok(other.ok().map(WatchId)),
            }
        }

        pub fn remove(&self, watch: WatchId) {
            // It may have ended by itself.
            let _ = inotify::remove_watch(&self.events, watch.0);
        }

        /// Waits for an event, for one of `others` to be readable, or for `time`. Returns the places
        /// where something has been mounted or unmounted.
        pub fn wait(
            &mut self,
            others: &[BorrowedFd<'_>],
            time: Duration,
        ) -> io::Result<Vec<Bytes>> {
            let readable = others.iter().copied().chain([self.events.as_fd()]);
            let mut fds: Vec<_> =
                readable.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
            fds.extend(self.mount_table.as_ref().map(|table| PollFd::new(table, PollFlags::PRI)));
            match rustix::event::poll(&mut fds, Timespec::try_from(time).ok().as_ref()) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
            let has_changed = fds.iter().any(|fd| fd.revents().contains(PollFlags::PRI));
            Ok(if has_changed { self.changed_mounts() } else { Vec::new() })
        }

        fn changed_mounts(&mut self) -> Vec<Bytes> {
            let (Some(table), mut text) = (&mut self.mount_table, Vec::new()) else {
                return Vec::new();
            };
            let _ = table.rewind().and_then(|()| table.read_to_end(&mut text));
            let mount = |line: &[u8]| {
                let mut fields = line.split(|byte| *byte == b' ');
                Some((Bytes::from(fields.next()?), unescape(fields.nth(3)?)))
            };
            let now = text.split(|byte| *byte == b'\n').filter_map(mount).collect();
            let before = std::mem::replace(&mut self.mounts, now);
            before.symmetric_difference(&self.mounts).map(|(_, place)| place.clone()).collect()
        }

        /// The events that are waiting, or so many of them that a flood cannot keep the caller.
        pub fn read(&self) -> io::Result<Vec<(WatchId, FileEvent, Bytes)>> {
            use ReadFlags as R;
            const KINDS: [(ReadFlags, FileEvent); 8] = [
                (R::QUEUE_OVERFLOW, FileEvent::Overflow),
                (R::IGNORED, FileEvent::WatchEnded),
                (R::CREATE, FileEvent::Created),
                (R::MOVED_TO, FileEvent::MovedIn),
                (R::DELETE.union(R::MOVED_FROM), FileEvent::Removed),
                (R::MODIFY, FileEvent::Written),
                (R::CLOSE_WRITE, FileEvent::Closed),
                (R::ATTRIB, FileEvent::Attributes),
            ];
            let mut buffer = [MaybeUninit::uninit(); 32 << 10];
            let (mut reader, mut events) =
                (inotify::Reader::new(&self.events, &mut buffer), Vec::new());
            while events.len() < 32 << 10 || !reader.is_buffer_empty() {
                let event = match reader.next() {
                    Err(Errno::AGAIN | Errno::INTR) => break,
                    other => other?,
                };
                let name = event.file_name().map_or(&b""[..], |name| name.to_bytes());
                for (_, kind) in KINDS.iter().filter(|(flags, _)| event.events().intersects(*flags))
                {
                    events.push((WatchId(event.wd()), *kind, name.into()));
                }
            }
            Ok(events)
        }
    }
}

#[cfg(any(not(target_os = "linux"), feature = "posix"))]
mod unsupported {
    use super::{FileEvent, Interest, NoEvents, WatchId};
    use crate::model::Bytes;
    use crate::sys::stat::Links;
    use std::io;
    use std::os::fd::BorrowedFd;
    use std::path::Path;
    use std::time::Duration;

    /// There is never one.
    pub struct Notifier(std::convert::Infallible);

    impl Notifier {
        pub fn new() -> Result<Self, NoEvents> {
            Err(NoEvents::Unsupported)
        }

        pub fn add(&self, _: &Path, _: Interest, _: Links) -> Result<Option<WatchId>, NoEvents> {
            match self.0 {}
        }

        pub fn remove(&self, _: WatchId) {
            match self.0 {}
        }

        pub fn wait(&mut self, _: &[BorrowedFd<'_>], _: Duration) -> io::Result<Vec<Bytes>> {
            match self.0 {}
        }

        pub fn read(&self) -> io::Result<Vec<(WatchId, FileEvent, Bytes)>> {
            match self.0 {}
        }
    }
}
