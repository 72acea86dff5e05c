//! `special`, `cmdspecial`, `prespecial`, `notify`, and `::` rules.

use crate::world::{World, until};

#[test]
fn special_runs_for_each_file_as_it_lands() {
    let w = World::new("put t/1; put t/2; put t/same; put a/out/same");
    w.distfile(
        r#"t -> a install out ; special "echo $FILE $REMFILE $BASEFILE $(ls out); echo \"to
stderr\" >&2" ; special t/2 "echo only in $(basename $PWD)" ;"#,
    );
    let ran = w.run("rdist").exits(0);
    let output: Vec<_> =
        ran.out.lines().filter(|line| !line.contains("special") && !line.contains("ing")).collect();
    assert_eq!(
        output,
        [
            "a: t/1 out/1 1 1 same",
            "a: to stderr",
            "a: t/2 out/2 2 1 2 same",
            "a: to stderr",
            "a: only in a"
        ]
    );
    w.run("rdist").did_nothing();
}

#[test]
fn names_are_never_pasted_into_a_command() {
    let w = World::new("put 't/$(touch oops)'; put 't/;touch oops'");
    w.distfile(
        r#"t -> a special "echo \"$BASEFILE\" >> seen" ; cmdspecial "echo \"$FILES\" >> seen" ;"#,
    )
    .run("rdist")
    .exits(0);
    assert_eq!(w.read("a/seen"), "$(touch oops)\n;touch oops\nt/$(touch oops):t/;touch oops");
    assert!(!w.has("a/oops"));
}

#[test]
fn cmdspecial_runs_once_for_changes_and_removals() {
    let w = World::new("put t/d/1; put t/2; cp -a t a/; put a/t/gone");
    w.distfile(
        r#"t -> a install -R ; cmdspecial "echo any:$FILES" ; cmdspecial t/d "echo d:$FILES" ;"#,
    );
    let output = || w.sh("rdist | grep -E '^a: (any|d):' || :");
    assert_eq!(output(), "a: any:");
    assert_eq!(output(), "");
    w.sh("put t/d/1 new; put t/2 new");
    assert_eq!(output(), "a: any:t/2:t/d/1 a: d:t/d/1");
}

#[test]
fn a_list_too_long_for_the_environment_is_not_exported() {
    // With its colon, each name takes 240 bytes, and 120 KiB are the most.
    for (count, exported) in [(512, 1), (513, 0)] {
        let w = World::new(&format!("mkdir t; cd t; seq -f %0237g {count} | xargs touch"));
        w.distfile(
            r#"t -> a cmdspecial "echo $(env | grep -c ^FILES=)/${#FILES}/$(tr -cd '\\0' < $FILES_LIST | wc -c)" ;"#,
        );
        w.run("FILES=inherited rdist -q")
            .exits(0)
            .says(&format!("a: {exported}/{}/{count}\n", 240 * count - 1));
        assert_eq!(w.tree("tmp"), "");
    }
}

#[test]
fn a_command_ends_with_its_shell_and_what_it_left_lives_on() {
    let w = World::new("put f");
    w.distfile(r#"f -> a special "(until [ -e go ]; do sleep 0.05; done; echo late; touch lived) & echo started" ;"#);
    w.run("rdist").exits(0).says("a: started");
    w.sh("touch a/go");
    until("the daemon wrote and lived", || w.has("a/lived"));
}

#[test]
fn a_failing_command_is_an_error_and_the_rest_goes_on() {
    let w = World::new("put f; put g");
    w.distfile("f -> a special \"exit 3\" ;\ng -> a")
        .run("rdist")
        .fails_with("a: f: special \"exit 3\" failed with exit status 3");
    assert_eq!(w.tree("a"), "f=x g=x");
}

#[test]
fn verify_names_the_commands_and_runs_none() {
    let w = World::new("put f");
    w.distfile(r#"f -> a special "touch s" ; cmdspecial "touch c" ; notify ops ;"#);
    w.run("rdist -v").prints(&[
        "a: f: need to install",
        "a: special \"touch s\"",
        "a: cmdspecial \"touch c\"",
    ]);
    assert!(w.tree("a").is_empty() && !w.has("mail"));
}

#[test]
fn prespecial_sees_the_staged_copy_and_may_refuse_it() {
    let w = World::new("put t/good ok; put t/bad no; chmod 640 t/*; put a/t/bad old 5");
    w.distfile(r#"t -> a prespecial "stat -c %a $NEWFILE; grep -q ok $NEWFILE" ; special "echo in $REMFILE" ;"#);
    let ran = w
        .run("rdist")
        .fails_with("a: t/bad: refused: prespecial")
        .says("a: 640")
        .says("a: in t/good");
    assert!(!ran.out.contains("in t/bad"));
    assert_eq!(w.tree("a/t"), "bad=old good=ok");
}

#[test]
fn commands_owed_by_a_broken_run_are_paid_once_by_the_next() {
    let w = World::new("put t/1; put t/2; put t/3");
    w.distfile(r#"t -> a special "[ $BASEFILE = 2 ] && mkdir ../died && kill -9 $PPID && exit; echo $BASEFILE >> log" ; cmdspecial "echo $FILES | tr : '\\n' | sort >> log" ;"#);
    w.run("rdist").fails_with("the connection was lost");
    w.run("rdist -v").exits(0);
    assert_eq!(w.read("a/log"), "1");
    w.run("rdist").exits(0);
    w.run("rdist").did_nothing();
    assert_eq!(w.sh("cat a/log"), "1 3 2 t/1 t/2 t/3");
    assert!(w.litter().is_empty() && w.paths("state/a/rdist/owed").is_empty());
    assert_eq!(w.sh("stat -c %a state/a/rdist"), "700");
}

#[test]
fn notify_mails_changes_and_failures_only() {
    let w = World::new("put f; rmdir b");
    w.distfile("f -> ( a b ) notify ( ops me@example.org ) ;")
        .run("rdist -F")
        .says("a: notify @a ( ops me@example.org )");
    let mail = w.read("mail");
    for text in [
        "To: ops@a, me@example.org\nSubject: files updated by rdist from ",
        "\n\na: f: installing\n",
        "\n\nb: cannot reach the host",
    ] {
        assert!(mail.contains(text), "{mail}");
    }
    w.run("rm mail; rdist -m a").did_nothing();
    assert!(!w.has("mail"));
    w.run("put f new; RDIST_SENDMAIL=false rdist -m a").fails_with("cannot send mail");
}

#[test]
fn an_address_cannot_add_a_header() {
    let w = World::new(
        "put f; echo 'f -> a notify $N ;' > Distfile; rdist -d \"N=$(printf 'x@y\\nBcc: z')\"",
    );
    assert!(w.read("mail").contains("To: x@y\\012Bcc: z\n"));
}

#[test]
fn a_time_stamp_rule_lists_what_is_newer_and_runs_its_commands_here() {
    let w = World::new("put t/old x 5; put t/new x 9; put t/skip x 9; put stamp x 7");
    w.distfile(r#"t :: stamp except t/skip ; special "echo $FILE >> seen" ; cmdspecial "echo all $FILES >> seen" ; notify ops ;"#);
    w.run("rdist -v").says("stamp: t/new: file is newer");
    assert!(!w.has("seen"));
    w.run("rdist").exits(0).says("stamp: t/new: file is newer");
    assert_eq!(w.sh("cat seen; grep ^To mail"), "t/new all t/new To: ops");
    w.run("rdist").did_nothing();
    w.run("rm stamp; rdist").fails_with("stamp: No such file or directory");
}
