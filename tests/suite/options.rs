//! Each `-o` option and its letter, against the same run without it.

use crate::world::{RENAME_NEW, World};

/// After `setup`, `rdist -c t a` and then `probe` print `without`; with any of the spellings, `with`.
#[track_caller]
fn differs(spellings: &[&str], setup: &str, probe: &str, without: &str, with: &str) {
    for (flag, expected) in
        [("", without)].into_iter().chain(spellings.iter().map(|flag| (*flag, with)))
    {
        let w = World::new(setup);
        let ran = w.run(&format!("rdist {flag} -c t a > out"));
        assert_eq!(w.sh(probe), expected, "{ran}");
    }
}

#[test]
fn verify() {
    differs(&["-v", "-overify", "-oVERIFY"], "put t", "ls a", "t", "");
}

#[test]
fn remove() {
    differs(&["-R", "-oremove", "-o remove"], "put t/f; put a/t/d/g", "ls a/t", "d f", "f");
}

#[test]
fn the_command_line_adds_to_a_rule_and_no_turns_off() {
    let w = World::new("put t/f new 5; put a/t/f old 9; put a/t/g");
    w.distfile("t -> a install -oremove ;")
        .run("rdist -oyounger,noremove")
        .prints(&["a: t/f: Warning: remote copy is newer"]);
    w.run("rdist -y").prints(&["a: t/f: Warning: remote copy is newer", "a: t/g: removed"]);
}

#[test]
fn younger() {
    differs(
        &["-y", "-oyounger"],
        "put t/1 new 5; put a/t/1 old 9; put t/2 new 9; put a/t/2 old 5",
        "cat a/t/*",
        "new new",
        "old new",
    );
}

#[test]
fn compare() {
    let setup = "put t/1 new; put a/t/1 old; put t/2 x 9; put a/t/2 x 5";
    differs(&["-b", "-ocompare"], setup, "cat a/t/1; stat -c %Y a/t/2", "old 9", "new 5");
}

#[test]
fn follow() {
    differs(
        &["-h", "-ofollow"],
        "put r/f; mkdir t; ln -s ../r t/d",
        "stat -c %F a/t/d",
        "symbolic link",
        "directory",
    );
    let w = World::new("put t/f; ln -s . t/loop");
    w.run("rdist -h -c t a").fails_with("a: t/loop: symbolic link loop");
    assert_eq!(w.tree("a/t"), "f=x");
}

#[test]
fn ignlnks() {
    differs(
        &["-i", "-oignlnks"],
        "put t; ln t u; ln t v",
        "grep Warn out || :",
        "a: t: Warning: 2 missing links",
        "",
    );
}

#[test]
fn chksym() {
    differs(
        &["-ochksym"],
        "put t/d/f; mkdir a/t; ln -s . a/t/d",
        "stat -c %F a/t/d",
        "directory",
        "symbolic link",
    );
}

#[test]
fn quiet() {
    differs(&["-q", "-oquiet"], "put t", "wc -l < out", "3", "0");
}

#[test]
fn nodescend() {
    differs(&["-r", "-onodescend"], "put t/f", "ls a/t", "f", "");
}

#[test]
fn noexec() {
    differs(
        &["-x", "-onoexec"],
        "put t/script '#!/bin/sh'; chmod +x t/script; cp /bin/true t/",
        "ls a/t",
        "script true",
        "script",
    );
}

#[test]
#[ignore = "needs root: tests/run"]
fn nochkmode_nochkowner_and_nochkgroup() {
    let (setup, probe) =
        ("put t/f; cp -a t a/; chmod 600 t/f; chmod 700 t", "stat -c %a a/t a/t/f");
    differs(&["-onochkmode"], setup, probe, "700 600", "755 644");
    differs(&["-onochkowner"], "put t; cp -a t a/; chown bin t", "stat -c %U a/t", "bin", "root");
    differs(&["-onochkgroup"], "put t; cp -a t a/; chgrp bin t", "stat -c %G a/t", "bin", "root");
}

/// Runs a push of a file of `bin:bin` to a host where these names are other numbers, or unknown.
fn to_foreign_host(edit: &str, flags: &str) -> (World, crate::world::Ran) {
    let w = World::new(&format!(
        "put t; chown bin:bin t; chmod 6755 t; for f in passwd group; do sed '{edit}' /etc/$f > $f; done
         echo 'for f in passwd group; do mount --bind $TOP/$f /etc/$f; done; exec rdistd -S' > foreign"
    ));
    let command = format!("rdist {flags} -p \"unshare -m sh $TOP/foreign\" -c t a");
    let ran = w.run(&command).exits(0);
    w.run(&command).did_nothing();
    (w, ran)
}

#[test]
#[ignore = "needs root: tests/run"]
fn owners_go_by_name_unless_numchkowner_or_numchkgroup() {
    for (flags, owners) in [("", "777 777"), ("-onumchkowner", "2 777"), ("-onumchkgroup", "777 2")]
    {
        let (w, _) = to_foreign_host("s/^bin:x:2:/bin:x:777:/", flags);
        assert_eq!(w.sh("stat -c '%u %g' a/t"), owners);
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn defowner_and_defgroup_stand_in_for_unknown_names() {
    let (w, ran) = to_foreign_host("/^bin:/d", "");
    ran.says("a: t: unknown login name \"bin\"").says("a: t: unknown group \"bin\"");
    assert_eq!(w.sh("stat -c '%U %G %a' a/t"), "root root 755");
    let (w, _) = to_foreign_host("/^bin:/d", "-odefowner=daemon,defgroup=3");
    assert_eq!(w.sh("stat -c '%U %g %a' a/t"), "daemon 3 6755");
}

#[test]
fn savetargets_and_history() {
    differs(
        &["-s", "-osavetargets"],
        "put t new; put a/t old 5",
        "cd a; grep . *; ls",
        "new t",
        "t:new t.OLD:old t t.OLD",
    );
    let w =
        World::new("for n in 1 2 3; do put t/f $n $n; rdist -R -osavetargets,history -c t a; done");
    assert_eq!(w.tree("a/t"), "f=3 f.001=1 f.002=2");
    w.run("rdist -ohistory -c t a").fails_with("option history needs savetargets");
}

#[test]
#[ignore = "needs root: tests/run"]
fn updateperm() {
    let setup = "put t; cp -a t a/; chmod 600 t; chown bin t; stat -c %i a/t > inode";
    differs(
        &["-oupdateperm"],
        setup,
        "stat -c '%a %U' a/t; stat -c %i a/t | grep -cf inode || :",
        "600 bin 0",
        "600 bin 1",
    );
}

#[test]
fn force() {
    differs(
        &["-oforce"],
        "put t/x; put a/t/x/d/f",
        "stat -c %F a/t/x; ls -A a/t",
        "directory x",
        "regular file x",
    );
    let w = World::new("put t/x; put a/t/x/key");
    w.run("rdist -R -c t a")
        .fails_with("a directory that is not empty is in the way; -oforce replaces it");
    w.distfile("t -> a install -oforce ; except t/x/key ;")
        .run("rdist")
        .fails_with("holds excepted or unreadable files");
    assert_eq!(w.tree("a/t"), "x/ x/key=x");
}

#[test]
fn sparse() {
    let setup = "truncate -s 20M t; echo middle | dd of=t bs=1M seek=9 conv=notrunc status=none";
    differs(&["-osparse"], setup, "cmp t a/t; echo $(($(stat -c %b a/t) < 100))", "0", "1");
}

#[test]
#[ignore = "needs root: tests/run"]
fn devices() {
    let setup = "mkdir t; mkfifo t/pipe; mknod t/null c 1 3";
    let probe = "grep -c 'is skipped; -odevices sends it' out || :; find a/t -type c -o -type p | xargs -r stat -c %t,%T | sort";
    differs(&["-odevices"], setup, probe, "2", "0 0,0 1,3");
}

#[test]
#[ignore = "needs acl and attr: tests/run"]
fn xattrs() {
    let setup = "put t/f; cp -a t a/; setfattr -n user.old -v 0 a/t/f; setfattr -n user.k -v 1 t/f; setfacl -m u:bin:r t/f; setfacl -dm g:bin:rx t";
    let probe = "cd a; getfattr -d t/f | grep ^user; getfacl t t/f | grep bin || :";
    differs(
        &["-oxattrs"],
        setup,
        probe,
        "user.old=\"0\"",
        "user.k=\"1\" default:group:bin:r-x user:bin:r--",
    );
    World::new(&format!("{setup}; rdist -oxattrs -c t a"))
        .run("rdist -oxattrs -c t a")
        .did_nothing();
}

#[test]
#[ignore = "needs root: tests/run"]
fn chkreadonly() {
    let w = World::new("put t/ro/f; put t/g");
    w.mount("a/t/ro", "ro");
    w.run("rdist -c t a").fails_with("a: t/ro/f: cannot update: Read-only file system");
    for arguments in ["-O -c t a", "-ochkreadonly -c t a", "-O -c t/g a:t/ro/new/g"] {
        w.run(&format!("rdist {arguments}")).did_nothing();
    }
}

#[test]
#[ignore = "needs strace: tests/run"]
fn chknfs() {
    // strace makes every file system answer as NFS.
    let on_nfs =
        "-p 'strace -f -o /dev/null -e inject=fstatfs:poke_exit=@arg2=6969000000000000 rdistd'";
    for (arguments, tree) in
        [("-c t a", "t=x"), ("-N -c t a", ""), ("-ochknfs -c t a", ""), ("-N -c t a+", "t=x")]
    {
        let w = World::new(&format!("put t; rdist {on_nfs} {arguments}"));
        assert_eq!(w.tree("a"), tree, "{arguments}");
    }
}

#[test]
#[ignore = "needs strace: tests/run"]
fn a_replacement_is_flushed_before_its_rename_and_fsync_adds_new_files() {
    for (option, host, calls) in [
        ("", "put a/t old 5", "fsync renameat"),
        ("-onofsync", "put a/t old 5", "renameat"),
        ("", "", "renameat2"),
        ("-ofsync", "", "fsync renameat2 fsync"),
    ] {
        let w = World::new(&format!("put t; {host}"));
        w.sh(&format!("rdist {option} -p \"strace -fqz -e signal=none -e trace=/sync,/rename,linkat -o $TOP/trace rdistd\" -c t a"));
        let calls = calls.replace("renameat2", RENAME_NEW);
        let seen = w.sh("grep '\"t\"\\|sync' trace | grep -oE '[a-z2]+[(]' | tr -d '('");
        assert_eq!(seen, calls, "{option} {host}");
    }
}

#[test]
#[ignore = "needs strace: tests/run"]
fn many_replacements_share_few_flushes() {
    let w = World::new("mkdir t a/t; for n in $(seq 300); do echo new > t/$n; : > a/t/$n; done");
    w.sh("rdist -p \"strace -fqz -e trace=/sync,renameat -o $TOP/trace rdistd\" -c t a");
    let calls = w.sh("grep -oE 'sync|rename' trace | uniq");
    assert!(calls.starts_with("sync rename") && calls.len() < 80, "{calls}");
}

#[test]
fn updateperm_leaves_a_file_that_has_another_name_outside() {
    let w = World::new("put t/f; put a/t/f; ln a/t/f a/other; chmod 4755 t/f");
    w.sh("rdist -oupdateperm -c t a");
    assert_eq!(w.sh("stat -c %a a/t/f a/other"), "4755 644");
}

#[test]
fn younger_spares_a_newer_file_from_a_link_or_a_directory() {
    let w = World::new(
        "mkdir -p t/d; ln -s z t/l; put a/t/d mine 4000000000; put a/t/l mine 4000000000",
    );
    w.run("rdist -y -c t a").exits(0).says("t/l: Warning: remote copy is newer");
    assert_eq!(w.tree("a/t"), "d=mine l=mine");
}

#[test]
#[ignore = "needs root: tests/run"]
fn updateperm_says_what_it_sets_and_works_with_compare() {
    let w = World::new("put f; rdist -c f a; chown bin f");
    w.run("rdist -oupdateperm -c f a").prints(&["a: f: chown from root.root to bin.root"]);
    w.run("chmod 600 f; rdist -b -oupdateperm -c f a").prints(&["a: f: chmod to 0600"]);
}
