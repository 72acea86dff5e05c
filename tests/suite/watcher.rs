//! A running `rdist --watch`, for the tests of watch mode.

use crate::world::{Owners, Ran, World, signal};
use rustix::process::Signal;
use std::process::Child;
use std::time::{Duration, Instant};

/// Its standard output is the world's file `out`, and its standard error `err`.
pub struct Watching<'a> {
    w: &'a World,
    child: Option<Child>,
}

impl<'a> Watching<'a> {
    pub fn start(w: &'a World, flags: &str) -> Self {
        Self::by(w, &format!("rdist --watch --json {flags}"))
    }

    pub fn by(w: &'a World, command: &str) -> Self {
        w.sh(": > out; : > err");
        Self { w, child: Some(w.start(&format!("{command} >> out 2>> err"))) }
    }

    pub fn id(&self) -> u32 {
        self.child.as_ref().unwrap().id()
    }

    #[track_caller]
    pub fn until(&self, what: &str, mut is_so: impl FnMut() -> bool) -> &Self {
        let started = Instant::now();
        while !is_so() {
            let [out, err] = ["out", "err"].map(|name| self.w.read(name));
            let end = &out[out.len().saturating_sub(3000)..];
            assert!(!err.contains("panicked"), "{err}");
            assert!(
                started.elapsed().as_secs() < 40,
                "it never happened that {what}\n{end}\n{err}"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
        self
    }

    #[track_caller]
    pub fn until_tree(&self, dir: &str, expected: &str) -> &Self {
        self.until(&format!("{dir} had {expected}"), || self.w.tree(dir) == expected)
    }

    #[track_caller]
    pub fn until_same(&self, left: &str, right: &str) -> &Self {
        let facts = |dir| self.w.facts(dir, Owners::Count);
        self.until(&format!("{right} was as {left}"), || facts(left) == facts(right))
    }

    #[track_caller]
    pub fn until_complaint(&self, text: &str) -> &Self {
        self.until(&format!("it said {text}"), || self.w.read("err").contains(text))
    }

    pub fn events(&self, kind: &str) -> Vec<serde_json::Value> {
        let out = self.w.read("out");
        let events = out.lines().flat_map(serde_json::from_str::<serde_json::Value>);
        events.filter(|event| event["event"] == kind).collect()
    }

    /// The host's state or, if it is behind, the reason.
    pub fn state(&self, host: &str) -> String {
        let last = self.events("status").into_iter().rfind(|event| event["host"] == host);
        let word = |it: serde_json::Value| {
            it["reason"].as_str().or(it["state"].as_str()).map(String::from)
        };
        last.and_then(word).unwrap_or_default()
    }

    #[track_caller]
    pub fn until_state(&self, hosts: &str, state: &str) -> &Self {
        self.until(&format!("{hosts}: {state}"), || {
            hosts.split(' ').all(|it| self.state(it) == state)
        })
    }

    #[track_caller]
    pub fn in_step(&self, hosts: &str) -> &Self {
        self.until_state(hosts, "in step")
    }

    /// Waits until it has printed nothing for a while, which a watcher in a loop never does.
    #[track_caller]
    pub fn rests(&self) -> &Self {
        let mut last = (String::new(), Instant::now());
        self.until("it came to rest", || {
            let out = self.w.read("out");
            if out != last.0 {
                last = (out, Instant::now());
            }
            last.1.elapsed() > Duration::from_millis(1500)
        })
    }

    pub fn signal(&self, which: Signal) -> &Self {
        signal(self.id(), which);
        self
    }

    /// Ends the server of the host's last login.
    pub fn kill_server(&self, host: &str) {
        let logins = self.w.read("logins");
        let line = logins.lines().rfind(|line| line.starts_with(&format!("{host} "))).unwrap();
        signal(line.rsplit(' ').next().unwrap().parse::<i32>().unwrap(), Signal::KILL);
    }

    /// How many directories it has inotify watches on.
    #[cfg(not(feature = "posix"))]
    pub fn watches(&self) -> usize {
        let files = std::fs::read_dir(format!("/proc/{}/fdinfo", self.id())).unwrap().flatten();
        let text: String = files.flat_map(|file| std::fs::read_to_string(file.path())).collect();
        text.matches("inotify wd:").count()
    }

    /// Stops it, and returns what it has complained of.
    #[track_caller]
    pub fn stop(self) -> String {
        self.signal(Signal::TERM);
        self.await_end()
    }

    /// The same by a terminal's interrupt key, which reaches its children too.
    #[track_caller]
    pub fn interrupt(self) -> String {
        self.w.sh(&format!("kill -INT -{}", self.id()));
        self.await_end()
    }

    #[track_caller]
    fn await_end(mut self) -> String {
        let ran = Ran::of("rdist --watch", self.child.take().unwrap());
        let err = self.w.read("err");
        assert!(ran.status == Some(0) && !err.contains("panicked"), "{ran}\n{err}");
        err
    }
}

impl Drop for Watching<'_> {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
