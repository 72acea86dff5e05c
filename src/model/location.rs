//! Which directory a name reaches, and on which machine.

use super::text::Bytes;

/// Tells a directory from every other on its file system, also from one that is made later with
/// the same inode number, if the file system keeps times of birth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirIdentity {
    pub inode: u64,
    /// In nanoseconds.
    pub birth: Option<u64>,
}

/// A mounted file system, in terms that outlast a reboot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub point: Bytes,
    pub top: DirIdentity,
}

/// What a two-way root is, however the host and the path are spelt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// A digest of the machine's id, name and network hardware. It outlasts a reboot, and differs
    /// between clones of one disk.
    pub machine: [u8; 16],
    /// A digest of the running kernel's id. While that lasts, device numbers hold.
    pub boot: Option<[u8; 16]>,
    pub device: u64,
    /// The root if it is a directory, else the directory that holds it.
    pub dir: DirIdentity,
    /// The root's name in that directory; empty if it is the directory.
    pub name: Bytes,
    /// The root's path without symbolic links.
    pub path: Bytes,
}

impl Location {
    pub fn is_same(&self, other: &Self) -> bool {
        // Containers share a kernel, and may share all else but their file systems.
        let same_volume = match (self.boot, other.boot) {
            (Some(ours), Some(theirs)) if ours == theirs => self.device == other.device,
            _ => self.machine == other.machine,
        };
        same_volume
            && (self.dir, &self.name) == (other.dir, &other.name)
            && (self.dir.birth.is_some() || self.path == other.path)
    }

    /// Whether the two are on one machine, which may have been renamed or rebooted, but not both.
    pub fn is_on_same_machine(&self, other: &Self) -> bool {
        self.machine == other.machine || self.boot.is_some() && self.boot == other.boot
    }
}

#[test]
fn a_clone_is_another_machine_and_an_alias_is_not() {
    let dir = DirIdentity { inode: 12, birth: Some(5) };
    let (name, path) = (Bytes::default(), Bytes::from("/srv/t"));
    let known = Location { machine: [1; 16], boot: Some([1; 16]), device: 8, dir, name, path };
    let (boot, machine) = (Some([2; 16]), [2; 16]);
    let reborn = DirIdentity { birth: Some(6), ..dir };
    for (what, seen, is_same) in [
        ("a bind mount", Location { path: "/mnt/t".into(), ..known.clone() }, true),
        ("a new host name", Location { machine, ..known.clone() }, true),
        ("a reboot", Location { boot, device: 9, ..known.clone() }, true),
        ("a clone", Location { boot, machine, ..known.clone() }, false),
        ("a container of the same image", Location { device: 9, ..known.clone() }, false),
        ("a root made again", Location { dir: reborn, ..known.clone() }, false),
    ] {
        assert_eq!(seen.is_same(&known), is_same, "{what}");
    }
}
