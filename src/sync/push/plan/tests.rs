use super::{Plan, Planner, Purpose, PushContext, Step, StepKind};
use crate::job::{Job, Landing, Target};
use crate::model::{Privileges, RootId};
use crate::sync::notation::{options, scan, written};
use crate::sync::push::source::Sources;

/// The steps in their order, and then the paths with errors. The host's name for the root is `dst`.
fn planned(list: &str, source: &str, host: &str, purpose: Purpose) -> String {
    let target = Target::new(
        "src".into(),
        "src".into(),
        Some("dst".into()),
        Landing::Renamed,
        options(list),
    );
    let job = Job { targets: vec![target.unwrap()], ..Job::default() };
    let (sources, roots) = (Sources::written(&job, source), [job.targets[0].root.clone()]);
    let owners: Vec<_> = sources.owners.iter().map(|(.., account)| Some(*account)).collect();
    let context = PushContext::new(&job, &sources, &roots, &Privileges::Root, &owners);
    let (mut plan, (top, listings)) = (Plan::default(), scan(host));
    let mut planner = Planner::new(&context, purpose, &mut plan);
    planner.top(RootId(0), Some(&top));
    // Listings may come in any order.
    for listing in listings.into_iter().rev() {
        planner.directory(RootId(0), listing);
    }
    planner.finish();
    let step = |step: &Step| {
        let verb = match step {
            Step::Item(_, StepKind::Put(_)) => "put",
            Step::Item(_, StepKind::Reuse(..)) => "reuse",
            Step::Item(_, StepKind::Link(_)) => "link",
            Step::Item(_, StepKind::Adjust) => "adjust",
            Step::Item(_, StepKind::Touch) => "touch",
            Step::Item(_, StepKind::Respell) => "respell",
            Step::Remove(_) => "remove",
        };
        format!("{verb} {}", written(&plan.place_of(*step, &sources).path))
    };
    let errors = plan.errors.iter().map(|(name, _)| format!("error {name}"));
    plan.steps.iter().map(step).chain(errors).collect::<Vec<_>>().join(", ")
}

/// Each row has the options, the source, what the host has, and the plan.
fn check(table: &[(&str, &str, &str, &str)]) {
    for row @ (list, source, host, expected) in table {
        assert_eq!(planned(list, source, host, Purpose::Steps), *expected, "{row:?}");
    }
}

#[test]
fn directories_come_first_and_their_times_last() {
    check(&[
        ("", "d/ d/f=a", "d/ d/f=a", ""),
        ("", "a=a z/ z/f=a", "", "put z, put a, put z/f, touch ., touch z"),
        ("", "d/ d/f=ab", "d/ d/f=a", "put d/f, touch d"),
        ("", "d/ d/f=a", "d=a", "put d, put d/f, touch ., touch d"),
        ("", "d/", "d/,mode=700", "adjust d, touch d"),
        ("", "d/", "d/,time=11", "touch d"),
        ("updateperm", "f=a", "f=a,mode=600", "adjust f"),
        ("verify", "d/ f=a", "d/,time=11", "put f"),
    ]);
}

#[test]
fn removals_make_room_and_spare_what_is_not_known() {
    check(&[
        ("", "", "x=a", ""),
        ("remove", "a=a", "x/ x/f=a", "remove x/f, remove x, put a, touch ."),
        ("remove", "", "x/ x/f=a x/g!", "remove x/f"),
        ("remove", "", "x/ x/g?", "error dst/x/g"),
        ("remove", "x!", "x=a", ""),
        ("remove", "x?", "x/ x/f=a", ""),
        ("remove,savetargets", "f=a", "f=a f.OLD=b g.OLD=b", "remove g.OLD, touch ."),
    ]);
}

#[test]
fn what_cannot_be_done_is_an_error_and_no_step() {
    check(&[("", "f=a", "f?", "error dst/f"), ("", "=a", "/", "error dst")]);
}

#[test]
fn hard_links_follow_the_name_that_is_up_to_date() {
    check(&[
        ("", "a=a,inode=1,links=2 b=a,inode=1,links=2 c=a", "", "put a, put c, link b, touch ."),
        ("", "a=a,inode=1,links=2 b=a,inode=1,links=2", "b=a", "link a, touch ."),
        ("", "a=a,inode=1,links=2 b=a,inode=1,links=2", "a=a b=a", "link b, touch ."),
        ("", "a=a,inode=1,links=2 b=a,inode=1,links=2", "a=a,inode=5 b=a,inode=5", ""),
    ]);
}

#[test]
fn a_file_that_is_reused_is_removed_afterwards() {
    for (purpose, host, expected) in [
        (Purpose::StepsWithReuse, "old=a,size=999", "reuse new, remove old, touch ."),
        (Purpose::StepsWithReuse, "old=a,size=998", "remove old, put new, touch ."),
        (Purpose::Steps, "old=a,size=999", "remove old, put new, touch ."),
    ] {
        assert_eq!(planned("remove", "new=a,size=999", host, purpose), expected, "{host}");
    }
}
