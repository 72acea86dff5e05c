//! What a run finds around it: signals, a terminal, a shell, a home, the mailer and the log daemon.

use crate::world::{Ran, World, until};
use rustix::process::{Pid, Signal, kill_process_group};
use std::io::Read;
use std::os::unix::net::{UnixDatagram, UnixListener};

#[test]
fn children_get_default_signal_handling() {
    let w = World::new(
        "put f; echo 'sed -n \"s/^SigIgn:.//p\" /proc/$$/status >> $TOP/ignored' > note
         for p in rsh sendmail; do sed -i '1a . $TOP/note' bin/$p; done",
    );
    w.distfile("f -> ( a localhost ) install g ; special \". $TOP/note\" ; notify me ;");
    w.run("trap '' HUP QUIT USR1; rdist").exits(0);
    // The C library keeps the signals from 32 on to itself.
    let standard = |mask| u64::from_str_radix(mask, 16).unwrap() & 0x7fff_ffff;
    assert_eq!(w.read("ignored").lines().map(standard).collect::<Vec<_>>(), [0; 5]);
}

/// Hangs up on the whole job, as a shell does, while `rdist` runs a command on `a`.
pub fn a_run_outlives_a_hang_up(w: &World, rdist: &str) {
    w.distfile("f -> a special \"touch began; until [ -e go ]; do sleep 0.02; done\" ; g -> a");
    let client = w.start(&format!("nohup {rdist}"));
    until("the command runs", || w.has("a/began"));
    kill_process_group(Pid::from_child(&client), Signal::HUP).unwrap();
    w.sh("touch a/go");
    Ran::of("rdist", client).exits(0).says("g: installing");
}

#[test]
fn a_run_under_nohup_outlives_a_hang_up() {
    a_run_outlives_a_hang_up(&World::new("put f; put g"), "rdist");
}

#[test]
fn commands_run_in_the_root_directory_if_the_home_is_missing() {
    for home in ["/nonexistent/home", "$TOP/f", "$TOP/closed"] {
        let w = World::unprivileged(&format!(
            "put f; mkdir -m 0 closed; sed -i 's|^shift|HOME={home}; unset XDG_STATE_HOME; shift|' bin/rsh"
        ));
        let commands = ["prespecial", "special", "cmdspecial"]
            .map(|kind| format!("{kind} \"pwd >> $TOP/dirs\" ;"));
        w.distfile(&format!("f -> a install {}/a/f ; {}", w.top.display(), commands.join(" ")));
        w.run("rdist").exits(0);
        assert_eq!(w.read("dirs"), "/\n/\n/");
    }
}

#[test]
fn a_missing_server_is_known_in_any_language() {
    // As csh does, this shell gives status 1 for a command that it does not find.
    let w = World::new(
        r#"put f; mkdir tools; sed -i '$d' bin/rsh
        echo 'sh -c "$*" 2> /dev/null; s=$?; [ $s = 127 ] || exit $s; echo Befehl nicht gefunden. >&2; exit 1' >> bin/rsh"#,
    );
    let rdist = "HOST_PATH=$TOP/tools:/usr/bin:/bin rdist";
    w.run(&format!("{rdist} --no-bootstrap -c f a")).fails_with("install rdistd there");
    w.run(&format!("{rdist} -p /opt/rdistd -c f a")).fails_with("install rdistd there");
    w.run(&format!("{rdist} -c f a")).exits(0).says("copying ours");
    w.run(&format!("ln -s /bin/false tools/rdistd; {rdist} -c f b"))
        .fails_with("rdistd ended with status 1");
}

#[test]
#[ignore = "needs tcsh: tests/run"]
fn a_host_with_tcsh_gets_a_server_whatever_it_prints() {
    let w = World::new(
        r#"put f; sed -i '$d' bin/rsh; echo 'exec tcsh -fc "$*" 2> /dev/null' >> bin/rsh"#,
    );
    w.run("HOST_PATH=/usr/bin:/bin rdist -c f a").exits(0).says("copying ours");
    assert!(w.has("a/f"));
}

/// The headers and the body of the mail about `name`, which goes to `addresses`.
fn mail(name: &str, host: &str, command: &str, addresses: &str) -> (String, String) {
    let w = World::new(&format!("put {name}; mkdir -p {host}"));
    w.distfile(&format!("{name} -> {host} special \"{command}\" ; notify ( {addresses} ) ;"));
    w.run("rdist").exits(0);
    let mail = w.read("mail");
    assert!(mail.lines().all(|line| line.len() <= 998), "{mail}");
    let (headers, body) = mail.split_once("\n\n").unwrap();
    assert!(headers.is_ascii() && headers.contains("\nMIME-Version: 1.0\n"), "{headers}");
    (headers.into(), body.into())
}

#[test]
fn long_lines_of_mail_are_folded_and_lose_nothing() {
    let (headers, body) =
        mail("é", "a", "printf %03000d 0", "person{10,20,30}{0,1,2,3,4}{0,1,2,3,4}@example.org");
    assert_eq!(headers.matches("@example.org").count(), 75);
    assert!(headers.ends_with("Content-Transfer-Encoding: quoted-printable"));
    let body = body.replace("=\n", "") + "\n";
    assert!(body.contains(&format!("\na: {}\n", "0".repeat(3000))), "{body}");
    assert!(body.contains("a: =C3=A9: installing\n"), "{body}");
}

#[test]
fn mail_declares_text_beyond_ascii() {
    let (headers, body) = mail("é", "ü", "true", "me@example.org");
    assert!(headers.ends_with("Content-Transfer-Encoding: 8bit") && body.contains("é: installing"));
    assert!(headers.contains("Subject: =?utf-8?Q?files_") && headers.contains("=C3=BC?="));
}

#[test]
fn an_address_too_long_for_a_line_keeps_no_other_from_its_mail() {
    let w = World::new("put f");
    w.distfile(&format!("f -> a notify ( {} me ) ;", "x".repeat(1000)));
    w.run("rdist").fails_with("too long");
    assert!(w.read("mail").contains("\nTo: me@a\n"));
}

/// Logs a change, has `restart` called, and logs another.
fn log_twice(w: &World, restart: impl FnOnce()) {
    w.distfile(
        "one -> a
         gate -> a prespecial \"touch began; until [ -e go ]; do sleep 0.02; done\" ;
         two -> a",
    );
    let client = w.start("rdist -l syslog=change");
    until("the first change is logged", || w.has("a/began"));
    w.sh("rm -f syslog");
    restart();
    w.sh("touch a/go");
    Ran::of("rdist", client).exits(0);
}

#[test]
fn syslog_finds_a_daemon_that_restarts_or_starts_late() {
    for runs_at_first in [true, false] {
        let w = World::new("put one; put gate; put two");
        let bind = || UnixDatagram::bind(w.top.join("syslog")).unwrap();
        let mut daemon = runs_at_first.then(bind);
        log_twice(&w, || daemon = Some(bind()));
        let (daemon, mut buffer, mut lines) = (daemon.unwrap(), [0; 999], String::new());
        daemon.set_nonblocking(true).unwrap();
        while let Ok(count) = daemon.recv(&mut buffer) {
            lines.push_str(str::from_utf8(&buffer[..count]).unwrap());
        }
        assert!(lines.ends_with("a: two: installing"), "{lines}");
    }
}

#[test]
fn syslog_writes_to_a_stream_socket() {
    let w = World::new("put one; put gate; put two");
    let bind = || UnixListener::bind(w.top.join("syslog")).unwrap();
    let mut daemon = bind();
    log_twice(&w, || daemon = bind());
    daemon.set_nonblocking(true).unwrap();
    let mut text = String::new();
    daemon.accept().unwrap().0.read_to_string(&mut text).unwrap();
    assert!(text.starts_with("<30>rdist[") && text.ends_with("]: a: two: installing\0"), "{text}");
}

#[test]
fn a_log_daemon_that_hangs_does_not_stall_the_run() {
    let w = World::new("mkdir t; cd t; touch $(seq 1000)");
    let _daemon = UnixDatagram::bind(w.top.join("syslog")).unwrap();
    // The socket holds some hundreds of lines at most. Each further one would wait for a second.
    w.run("timeout -s KILL 60 rdist -l syslog=change -c t a").exits(0);
    assert!(w.has("a/t/1000"));
}
