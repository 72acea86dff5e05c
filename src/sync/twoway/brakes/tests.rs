use super::{Brakes, goes_back_in_time};
use crate::job::{Options, Pattern};
use crate::model::Privileges;
use crate::sync::twoway::baseline::BaselineDoubt;
use crate::sync::twoway::plan::SyncPlan;
use crate::sync::twoway::reconcile::{ReconcilePolicy, Unify, reconcile};
use crate::sync::twoway::tree::SyncTree;

/// Only this side has changed since the baseline.
fn planned(baseline: &str, here: &str) -> (SyncTree, SyncPlan) {
    let tree = SyncTree::written(baseline, here, baseline);
    let privileges = [Privileges::Root, Privileges::Root];
    let plan =
        reconcile(&tree, &ReconcilePolicy::new(Options::default(), Unify::Never, privileges, None));
    (tree, plan)
}

/// Empty if the plan may go ahead.
fn warning(brakes: &Brakes, baseline: &str, here: &str, doubt: Option<BaselineDoubt>) -> String {
    let (tree, plan) = planned(baseline, here);
    brakes.warning(&tree, &plan, &["here".into(), "there".into()], || doubt).unwrap_or_default()
}

/// Each row has the baseline, what is here now, and the warning.
fn check(table: &[(&str, &str, &str)]) {
    for row @ (baseline, here, expected) in table {
        assert_eq!(warning(&Brakes::Distfile, baseline, here, None), *expected, "{row:?}");
    }
}

#[test]
fn four_deletions_that_are_a_quarter_of_all_need_consent() {
    let files = |count| (0..count).map(|n| format!("f{n}={n} ")).collect::<String>();
    for (known, left, expected) in [
        (3, 0, ""),
        (4, 0, "4 of 4 entries would be deleted"),
        (16, 12, "4 of 16 entries would be deleted"),
        (17, 13, ""),
    ] {
        assert_eq!(
            warning(&Brakes::Distfile, &files(known), &files(left), None),
            expected,
            "{left} of {known}"
        );
    }
}

#[test]
fn a_move_is_no_deletion() {
    check(&[
        ("d/ d/a=a d/b=b d/c=c", "e/ e/a=a e/b=b e/c=c", ""),
        ("d/,inode=1 d/a=a d/b=b d/c=c", "e/,inode=1 e/a=x e/b=y e/c=z", ""),
        (
            "d/,inode=1 d/a=a d/b=b d/c=c",
            "e/,inode=2 e/a=x e/b=y e/c=z",
            "4 of 4 entries would be deleted",
        ),
        ("a=a,inode=1 b=b c=c d=d", "e=a,inode=1,time=11", ""),
    ]);
}

#[test]
fn a_swapped_root_or_a_lost_mount_needs_consent() {
    check(&[
        (
            "f=a",
            "/,inode=2",
            "here is not the directory that it was, and 1 of 1 entries would be deleted",
        ),
        (
            "f=a",
            "/,inode=2 f=b",
            "here is not the directory that it was, and 1 of 1 entries would be overwritten",
        ),
        ("f=a", "/,inode=2 f=a g=b", ""),
        (
            "m/,device=1 m/f=a,device=1",
            "m/",
            "here/m was a mount point and is empty, and 1 of 2 entries would be deleted",
        ),
        ("m/ m/f=a", "m/", ""),
        ("m/,device=1", "", "there/m is a mount point, and would be emptied"),
    ]);
}

#[test]
fn a_doubt_about_the_baseline_counts_only_if_something_would_be_lost() {
    for (here, expected) in [
        ("f=a g=b", ""),
        ("f=b", "there is on another machine than it was, and 1 of 1 entries would be overwritten"),
    ] {
        assert_eq!(
            warning(&Brakes::Distfile, "f=a", here, Some(BaselineDoubt::OtherMachine)),
            expected
        );
    }
}

#[test]
fn filesync_has_two_more_brakes() {
    let filesync = Brakes::PackingRules { listed: vec![Pattern("d".into())] };
    for row @ (baseline, here, expected) in [
        ("d/", "", ""),
        ("d/ d/f=a", "", "1 non-empty directories would be deleted"),
        (
            "d/ d/f=a",
            "d/,inode=2",
            "here/d is not the directory that it was, and 1 of 2 entries would be deleted",
        ),
        ("e/ e/f=a", "e/,inode=2", ""),
    ] {
        assert_eq!(warning(&filesync, baseline, here, None), expected, "{row:?}");
        assert_eq!(warning(&Brakes::Distfile, baseline, here, None), "", "{row:?}");
    }
}

#[test]
fn older_contents_look_like_a_restored_backup() {
    for (here, expected) in
        [("f=b,time=9", true), ("f=b", false), ("f=b,time=11", false), ("", false)]
    {
        let (tree, plan) = planned("f=a", here);
        assert_eq!(goes_back_in_time(&tree, &plan.steps[0]), expected, "{here}");
    }
}
