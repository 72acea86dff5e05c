use super::{ReconcilePolicy, SyncAction, SyncStep, Unify, reconcile};
use crate::model::{Displaced, Privileges, Side};
use crate::sync::notation::{options, written};
use crate::sync::twoway::tree::SyncTree;

fn policy(list: &str) -> ReconcilePolicy {
    ReconcilePolicy::new(options(list), Unify::AtFirst, [Privileges::Root, Privileges::Root], None)
}

/// The steps in their order, then the conflicts, then what is only recorded. `>` changes the host
/// and `<` this machine.
fn decided(policy: &ReconcilePolicy, baseline: &str, here: &str, there: &str) -> String {
    let tree = SyncTree::written(baseline, here, there);
    let plan = reconcile(&tree, policy);
    let name = |node| written(&tree.path(node)).to_owned();
    let step = |step: &SyncStep| {
        let verb = match step.action {
            SyncAction::Put(_) => "put".into(),
            SyncAction::Adjust(_) => "adjust".into(),
            SyncAction::Remove => "remove".into(),
            SyncAction::Rename(from) => format!("rename {}", name(from)),
            SyncAction::Link(leader) => format!("link {}", name(leader)),
        };
        let kept = if step.displaced == Displaced::Drop { "" } else { " (keep)" };
        format!("{}{verb} {}{kept}", ["<", ">"][step.to], name(step.node))
    };
    let conflicts = plan.conflicts.iter().map(|(node, kind)| format!("{kind:?} {}", name(*node)));
    let agreed = plan.agreed.iter().map(|node| format!("agreed {}", name(*node)));
    plan.steps.iter().map(step).chain(conflicts).chain(agreed).collect::<Vec<_>>().join(", ")
}

/// Each row has the options, the baseline, what is here, what is there, and the plan.
fn check(table: &[(&str, &str, &str, &str, &str)]) {
    for row @ (list, baseline, here, there, expected) in table {
        assert_eq!(decided(&policy(list), baseline, here, there), *expected, "{row:?}");
    }
}

#[test]
fn a_change_on_one_side_crosses() {
    check(&[
        ("", "f=a", "f=a", "f=a", ""),
        ("", "", "d/ d/f=a", "", ">put d, >put d/f"),
        ("", "f=a", "f=a", "f=b", "<put f"),
        ("", "d/ d/f=a", "", "d/ d/f=a", ">remove d/f, >remove d"),
        ("", "d/ d/f=a", "d=b", "d/ d/f=a", ">remove d/f, >put d"),
        ("", "f=a", "f=a,mode=600", "f=a", ">adjust f"),
        ("", "d/ d/f=a", "e/ e/f=a", "d/ d/f=a", ">rename d e"),
        ("", "", "f=a,inode=1,links=2 g=a,inode=1,links=2", "", ">put f, >link f g"),
    ]);
}

#[test]
fn changes_on_both_sides_merge_or_conflict() {
    check(&[
        ("", "f=a", "f=b", "f=b", "agreed f"),
        ("", "f=a", "", "", "agreed f"),
        ("", "f=a", "f=b", "f=a,mode=600", ">put f, <adjust f"),
        ("", "f=a", "f=a,user=1", "f=a,mode=600", "<adjust f, >adjust f"),
        ("", "f=a", "f=b", "f=c", "Versions f"),
        ("", "", "f=b", "f=c", "Versions f"),
        ("", "f=a", "", "f=b", "DeletedAndChanged f"),
        ("", "f=a", "", "f=a,mode=600", "DeletedAndChanged f"),
        ("", "d/", "", "d/ d/f=a", "DeletedAndChanged d"),
        ("", "f=a", "f=a,mode=600", "f=a,mode=700", "Modes f"),
        ("", "f=a", "f=a,user=1", "f=a,user=2", "Owners f"),
        ("nochkmode", "f=a", "f=a,mode=600", "f=a,mode=700", "agreed f"),
    ]);
}

#[test]
fn prefer_settles_a_conflict_and_keeps_the_loser() {
    check(&[
        ("prefer=src", "f=a", "f=b", "f=c", ">put f (keep)"),
        ("prefer=dst", "f=a", "f=b", "f=c", "<put f (keep)"),
        ("prefer=src", "f=a", "", "f=c", ">remove f (keep)"),
        ("prefer=src", "f=a", "f=a", "f=c", "<put f"),
        ("prefer=newer", "f=a", "f=b", "f=c,time=11", "<put f (keep)"),
        ("prefer=older", "f=a", "f=b", "f=c,time=11", ">put f (keep)"),
        ("prefer=newer", "f=a", "f=b", "f=c", "Versions f"),
        ("prefer=older", "f=a", "", "f=c", "<put f (keep)"),
    ]);
}

#[test]
fn what_is_excepted_or_unreadable_is_not_taken_for_deleted() {
    check(&[
        ("", "f=a", "f?", "f=a", ""),
        ("", "f=a", "f=b", "f!", ""),
        ("", "d/ d/f=a", "", "d/ d/f=a d/x!", ">remove d/f"),
        ("", "d/", "d=a", "d/ d/x!", "Pinned d"),
    ]);
}

#[test]
fn a_frozen_side_is_not_changed() {
    let policy = ReconcilePolicy { frozen: Some(Side::Here), ..policy("") };
    assert_eq!(decided(&policy, "", "f=a", "g=b"), ">put f, Blocked g");
}

#[test]
fn unify_says_which_old_differences_are_conflicts() {
    for (unify, expected) in
        [(Unify::Never, "agreed f"), (Unify::AtFirst, "Modes f"), (Unify::Always, "Modes f")]
    {
        let policy = ReconcilePolicy { unify, ..policy("") };
        assert_eq!(decided(&policy, "", "f=a", "f=a,mode=600"), expected, "{unify:?}");
    }
}
