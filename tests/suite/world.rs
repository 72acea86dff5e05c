//! A directory with a client and three hosts in it.
//!
//! Commands run in its top directory. The hosts are `a`, `b` and `c`: each is a home directory
//! there, behind a stand-in remote shell that opens no socket.
//!
//! A test that needs root or an extra package is marked `#[ignore = "needs root: tests/run"]`, or
//! with the package's name, and so is left to `tests/run`. Without the mark it is denied both,
//! whoever runs it and whatever is installed.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub const NOBODY: u32 = 65534;

/// The system call that gives a staged file a name which must be new.
pub const RENAME_NEW: &str = if cfg!(feature = "posix") { "linkat" } else { "renameat2" };

/// The programs that only a marked test may run.
const PRIVILEGED_OR_EXTRA: &str = "chattr chgrp chown getfacl getfattr mandoc mknod mount setfacl \
    setfattr setpriv ssh ssh-keygen strace sudo tcsh time umount unshare";

const MARK_IT: &str = "mark this test #[ignore = \"needs ...: tests/run\"]";

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Whether the running test has the mark. The test harness names each thread after its test.
fn is_marked() -> bool {
    static UNMARKED: LazyLock<Vec<String>> = LazyLock::new(|| {
        let list = |flags: &[&str]| {
            let output = Command::new("/proc/self/exe").arg("--list").args(flags).output().unwrap();
            let text = String::from_utf8(output.stdout).unwrap();
            text.lines().filter_map(|line| line.strip_suffix(": test")).map(String::from).collect()
        };
        let (mut all, marked): (Vec<_>, Vec<_>) = (list(&[]), list(&["--ignored"]));
        all.retain(|test| !marked.contains(test));
        all
    });
    !UNMARKED.iter().any(|test| Some(test.as_str()) == std::thread::current().name())
}

#[track_caller]
fn need_root() {
    assert!(is_marked(), "it needs root: {MARK_IT}");
    assert!(is_root(), "this test needs root: run tests/run");
}

const REMOTE_SHELL: &str = r#"#!/bin/sh
echo "$1 $3 $$" >> "$TOP/logins"
cd "$TOP/$1" 2> /dev/null || { echo "$1: no route to host" >&2; exit 255; }
export HOME="$PWD" XDG_STATE_HOME="$TOP/state/$1" PATH="${HOST_PATH-$PATH}"
shift 3
exec /bin/sh -c "exec env $*"
"#;

/// `put PATH [TEXT [SECONDS]]` writes a file; `noise BYTES` and `prose BYTES` print filling.
/// `down HOST` makes a host stop answering, until `up HOST`.
const FUNCTIONS: &str = r#"umask 022
put() { mkdir -p -- "$(dirname -- "$1")"; printf '%s\n' "${2-x}" > "$1"; touch -d "@${3-1000}" -- "$1"; }
noise() { head -c "$1" /dev/urandom; }
prose() { seq -f 'line %g of a long and dull text' 9999999 | head -c "$1"; }
down() { mv "$TOP/$1" "$TOP/$1.down"; }
up() { mv "$TOP/$1.down" "$TOP/$1"; }
"#;

pub struct World {
    pub top: PathBuf,
    _dir: tempfile::TempDir,
    /// Who runs the commands, if not the one who runs the tests.
    other_user: Option<u32>,
    mounts: std::cell::RefCell<Vec<PathBuf>>,
}

pub struct Ran {
    script: String,
    pub status: Option<i32>,
    pub out: String,
    pub err: String,
}

impl World {
    /// A world in which `script` has been run. All in it is done by whoever runs the tests.
    pub fn new(script: &str) -> Self {
        Self::of_user(None, script)
    }

    /// The same, with everything run by an ordinary user.
    pub fn unprivileged(script: &str) -> Self {
        Self::of_user(is_root().then_some(NOBODY), script)
    }

    /// An ordinary user's world, and root's too if root runs the tests.
    pub fn for_each_user(script: &str) -> Vec<Self> {
        let mut worlds = vec![Self::unprivileged(script)];
        if is_root() {
            worlds.push(Self::new(script));
        }
        worlds
    }

    fn of_user(other_user: Option<u32>, script: &str) -> Self {
        let dir = tempfile::Builder::new().prefix("rdist-test.").tempdir().unwrap();
        let top = dir.path().canonicalize().unwrap();
        std::fs::set_permissions(&top, std::fs::Permissions::from_mode(0o755)).unwrap();
        let mut world = Self { top, _dir: dir, other_user: None, mounts: Default::default() };
        world.sh(&format!(
            "mkdir a b c home bin tmp; cat > bin/rsh <<'END'\n{REMOTE_SHELL}END
             printf '#!/bin/sh\\ncat >> \"$TOP/mail\"\\n' > bin/sendmail
             printf '#!/bin/sh\\necho ${{0##*/}} >> \"$TOP/denied\"; exit 126\\n' > bin/deny; chmod 755 bin/*"
        ));
        if let Some(user) = other_user {
            world.sh(&format!("chown -R {user}:{user} ."));
            world.other_user = other_user;
        }
        world.add_programs(Path::new(env!("CARGO_BIN_EXE_rdist")).parent().unwrap(), "bin");
        if !is_marked() {
            for program in PRIVILEGED_OR_EXTRA.split(' ') {
                std::os::unix::fs::symlink("deny", world.top.join("bin").join(program)).unwrap();
            }
        }
        world.sh(script);
        world
    }

    /// Makes the four programs of a build available in `dir`.
    pub fn add_programs(&self, build: &Path, dir: &str) {
        for name in ["rdist", "rdistd", "filesync", "cfmupdatenode"] {
            let (from, to) = (build.join(name), self.top.join(dir).join(name));
            if self.other_user.is_none() {
                std::os::unix::fs::symlink(from, to).unwrap();
                continue;
            }
            // The build directory may be closed to that user.
            let is_public = from.metadata().unwrap().mode() & 0o005 == 0o005;
            if is_public && std::fs::hard_link(&from, &to).is_ok() {
                continue;
            }
            // A copy made by this process could still be open in another thread's child when it is run.
            assert!(Command::new("install").args([from, to]).status().unwrap().success());
        }
    }

    pub fn command(&self, script: &str) -> Command {
        let (mut command, top) = (Command::new("/bin/sh"), self.top.display());
        command.arg("-c").arg(format!("{FUNCTIONS}{script}")).current_dir(&self.top).env_clear();
        command
            .env("PATH", format!("{top}/bin:/usr/sbin:/usr/bin:/sbin:/bin"))
            .env("TOP", &self.top)
            .env("LC_ALL", "C");
        for (name, path) in [
            ("HOME", "home"),
            ("TMPDIR", "tmp"),
            ("XDG_STATE_HOME", "state/here"),
            ("RDIST_RSH", "bin/rsh"),
            ("RDIST_SENDMAIL", "bin/sendmail"),
            ("RDIST_SYSLOG", "syslog"),
        ] {
            command.env(name, self.top.join(path));
        }
        if let Some(user) = self.other_user {
            command.uid(user).gid(user);
        }
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Starts one program, in a process group of its own.
    pub fn start(&self, program: &str) -> Child {
        self.command(&format!("exec {program}")).process_group(0).spawn().unwrap()
    }

    pub fn run(&self, script: &str) -> Ran {
        Ran::of(script, self.command(script).spawn().unwrap())
    }

    /// Runs a script of which every command must succeed, and returns its output on one line.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.run(&format!("set -e\n{script}")).exits(0).out.trim_end().replace('\n', " ")
    }

    #[track_caller]
    pub fn as_root(&self, script: &str) {
        self.run_as_root(&format!("set -e\n{script}")).exits(0);
    }

    #[track_caller]
    pub fn run_as_root(&self, script: &str) -> Ran {
        need_root();
        Ran::of(script, self.command(script).uid(0).gid(0).spawn().unwrap())
    }

    /// Writes `Distfile`.
    pub fn distfile(&self, text: &str) -> &Self {
        std::fs::write(self.top.join("Distfile"), text).unwrap();
        self
    }

    pub fn read(&self, path: &str) -> String {
        String::from_utf8_lossy(&std::fs::read(self.top.join(path)).unwrap_or_default())
            .trim_end()
            .into()
    }

    pub fn has(&self, path: &str) -> bool {
        self.top.join(path).symlink_metadata().is_ok()
    }

    /// Mounts a tmpfs for as long as the world lasts.
    pub fn mount(&self, dir: &str, options: &str) {
        self.as_root(&format!(
            "mkdir -p {dir}; mount -t tmpfs -o mode=755,uid={0},gid={0},{options} none {dir}",
            self.other_user.unwrap_or(0)
        ));
        self.mounts.borrow_mut().push(self.top.join(dir));
    }

    /// Mounts an exFAT file system, likewise. It has no owners, modes or links, and ignores case.
    pub fn mount_exfat(&self, dir: &str) {
        self.mount_by(dir, "truncate -s 16M $image; mkfs.exfat $image > /dev/null; loop=$(losetup -f --show $image)
             mount.exfat-fuse $loop $dir > /dev/null 2>&1; losetup -d $loop");
    }

    /// Likewise, by a script that has `$dir`, and `$image` as a name for its own use.
    pub fn mount_by(&self, dir: &str, script: &str) {
        let image = self.mounts.borrow().len();
        self.as_root(&format!("dir={dir} image=$TOP/image{image}; mkdir -p $dir; {script}"));
        self.mounts.borrow_mut().push(self.top.join(dir));
    }

    /// Has the hosts' servers run behind these words from now on.
    pub fn serve_with(&self, words: &str) {
        self.sh(&format!("sed -i 's|^exec /bin/sh|exec {words} /bin/sh|' bin/rsh"));
    }

    /// Mounts one path of the world on another, likewise.
    pub fn bind(&self, from: &str, to: &str) {
        self.as_root(&format!("mount --bind {from} {to}"));
        self.mounts.borrow_mut().push(self.top.join(to));
    }

    /// Every path beneath `dir`, sorted.
    pub fn paths(&self, dir: &str) -> Vec<(String, PathBuf)> {
        let top = self.top.join(dir);
        let (mut found, mut dirs) = (Vec::new(), vec![top.clone()]);
        while let Some(dir) = dirs.pop() {
            for path in
                std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
            {
                if path.symlink_metadata().is_ok_and(|meta| meta.is_dir()) {
                    dirs.push(path.clone());
                }
                found.push((path.strip_prefix(&top).unwrap().to_string_lossy().into_owned(), path));
            }
        }
        found.sort();
        found
    }

    /// As in `dir/ dir/file=text link->target`.
    pub fn tree(&self, dir: &str) -> String {
        let word = |(name, path): (String, PathBuf)| match path
            .symlink_metadata()
            .map(|meta| meta.file_type())
        {
            Ok(kind) if kind.is_dir() => format!("{name}/"),
            Ok(kind) if kind.is_symlink() => {
                format!("{name}->{}", path.read_link().unwrap_or_default().display())
            }
            Ok(kind) if kind.is_file() => {
                format!("{name}={}", self.read(path.to_str().unwrap_or_default()))
            }
            _ => format!("{name}?"),
        };
        self.paths(dir).into_iter().map(word).collect::<Vec<_>>().join(" ")
    }

    /// A line for each path, with its contents, type, mode and time, and its links and owners.
    pub fn facts(&self, dir: &str, owners: Owners) -> Vec<String> {
        let line = |(name, path): (String, PathBuf)| {
            // A watcher may be at work.
            let Ok(meta) = path.symlink_metadata() else { return format!("{name} is gone") };
            let contents =
                meta.is_file().then(|| std::fs::read(&path).ok().map(|it| blake3::hash(&it)));
            let (mode, time, links) =
                (meta.mode(), meta.modified().unwrap(), meta.is_file().then(|| meta.nlink()));
            let owner = (owners == Owners::Count).then(|| (meta.uid(), meta.gid()));
            format!(
                "{name} {mode:o} {time:?} {links:?} {owner:?} {contents:?} {:?}",
                path.read_link().ok()
            )
        };
        self.paths(dir).into_iter().map(line).collect()
    }

    #[track_caller]
    pub fn assert_same(&self, left: &str, right: &str) {
        assert_facts(&self.facts(left, Owners::Count), &self.facts(right, Owners::Count));
    }

    /// The staged files anywhere in the world.
    pub fn litter(&self) -> Vec<String> {
        self.paths("")
            .into_iter()
            .map(|(name, _)| name)
            .filter(|name| name.contains(".rdist."))
            .collect()
    }

    /// The process of each login so far.
    pub fn logins(&self) -> Vec<i32> {
        self.read("logins")
            .lines()
            .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
            .collect()
    }

    pub fn await_servers(&self) {
        until("the servers have ended", || !self.logins().into_iter().any(is_alive));
    }
}

impl Drop for World {
    fn drop(&mut self) {
        for dir in self.mounts.borrow().iter().rev() {
            let _ = Command::new("umount").arg("-l").arg(dir).output();
        }
        let denied = self.read("denied");
        // What is read-only or immutable would outlast the test.
        if std::fs::remove_dir_all(&self.top).is_err() {
            let unlock = "chattr -Rf -ia .; chmod -Rf u+rwx .";
            let _ = Command::new("/bin/sh").args(["-c", unlock]).current_dir(&self.top).output();
        }
        if let Some(program) = denied.lines().next() {
            eprintln!("it runs {program}: {MARK_IT}");
            assert!(std::thread::panicking(), "{MARK_IT}");
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Owners {
    Count,
    Ignored,
}

#[track_caller]
pub fn assert_facts(left: &[String], right: &[String]) {
    assert_eq!(left.iter().zip(right).find(|(a, b)| a != b), None);
    assert_eq!(left.len(), right.len());
    assert!(!left.is_empty());
}

pub fn is_alive(pid: i32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

pub fn signal(pid: impl TryInto<i32>, signal: rustix::process::Signal) {
    let _ = rustix::process::kill_process(
        rustix::process::Pid::from_raw(pid.try_into().ok().unwrap()).unwrap(),
        signal,
    );
}

#[track_caller]
pub fn until(what: &str, mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < Duration::from_secs(60), "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A small seeded generator, so that a failure can be played again.
pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.0 >> 33) as usize % limit
    }
}

impl std::fmt::Display for Ran {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "\n$ {}\n{}{}status {:?}", self.script, self.out, self.err, self.status)
    }
}

impl Ran {
    pub fn of(script: &str, child: Child) -> Self {
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let ran = Self {
            script: script.into(),
            status: output.status.code(),
            out: text(&output.stdout),
            err: text(&output.stderr),
        };
        assert!(!ran.err.contains("panicked"), "{ran}");
        ran
    }

    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        assert_eq!(self.status, Some(status), "{self}");
        self
    }

    /// Standard output has just these lines, in any order, besides those that frame each host.
    #[track_caller]
    pub fn prints(self, expected: &[&str]) -> Self {
        let is_frame =
            |line: &&str| line.contains(": updating host ") || line.contains(": updating of ");
        let (mut lines, mut expected): (Vec<_>, _) =
            (self.out.lines().filter(|line| !is_frame(line)).collect(), expected.to_vec());
        lines.sort();
        expected.sort();
        assert_eq!(lines, expected, "{self}");
        self
    }

    /// What `--json` printed.
    #[track_caller]
    pub fn events(&self) -> Vec<serde_json::Value> {
        self.out.lines().map(|line| serde_json::from_str(line).expect(line)).collect()
    }

    /// It succeeded, and had nothing to do.
    #[track_caller]
    pub fn did_nothing(self) -> Self {
        self.exits(0).prints(&[])
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.out.contains(text), "expected {text:?} on standard output{self}");
        self
    }

    #[track_caller]
    pub fn complains(self, text: &str) -> Self {
        assert!(self.err.contains(text), "expected {text:?} on standard error{self}");
        self
    }

    /// Neither output has this text.
    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(!self.out.contains(text) && !self.err.contains(text), "unexpected {text:?}{self}");
        self
    }

    /// It exited 1 with one line on standard error, which has this text.
    #[track_caller]
    pub fn fails_with(self, text: &str) -> Self {
        assert_eq!(self.err.lines().count(), 1, "{self}");
        self.exits(1).complains(text)
    }
}
