use super::Verdict::{Adjust, NeedsDigests, Put, Skip, Touch, UpToDate, Younger};
use super::{Contents, Criteria, Verdict, compare};
use crate::model::{Capabilities, Privileges, Role};
use crate::sync::notation::{account, entry, options};

/// The host can give a file to the users and groups 0 and 1, and to no others.
fn verdict(list: &str, source: &str, host: &str, contents: Contents) -> Verdict {
    let known =
        [Role::User, Role::Group].map(|role| [0, 1].map(|id| ((role, account(id)), account(id))));
    let owners = known.into_iter().flatten().collect();
    let criteria = Criteria { options: options(list), privileges: Privileges::Root, owners };
    let host = (!host.is_empty()).then(|| entry(host).found);
    compare(
        entry(source).found.state().unwrap(),
        host.as_ref(),
        contents,
        &criteria,
        &Capabilities::ASSUMED,
    )
}

/// Each row has the options, the source, what the host has, and the verdict.
fn check(table: &[(&str, &str, &str, Verdict)]) {
    for row @ (list, source, host, expected) in table {
        assert_eq!(verdict(list, source, host, Contents::Unknown), *expected, "{row:?}");
    }
}

#[test]
fn files_go_by_size_and_time() {
    check(&[
        ("", "f=a", "", Put),
        ("", "f=a", "f=a", UpToDate),
        ("", "f=a", "f=b", UpToDate),
        ("", "f=a", "f=ab", Put),
        ("", "f=a", "f=a,time=9", Put),
        ("", "f=a", "f=a,time=11", Put),
        ("", "f=a", "f/", Put),
        ("", "f=a", "f!", Skip),
        ("", "f=a", "f?", Skip),
        ("younger", "f=a", "f=a,time=11", Younger),
        ("younger", "f=a", "f/,time=11", Younger),
        ("younger", "f=a", "f=a,time=9", Put),
        ("younger", "f=a", "f=ab", Put),
    ]);
}

#[test]
fn attributes_count_unless_they_are_not_checked_or_cannot_be_set() {
    check(&[
        ("", "f=a", "f=a,mode=600", Put),
        ("", "f=a", "f=a,user=1", Put),
        ("", "f=a", "f=a,group=1", Put),
        ("nochkmode", "f=a", "f=a,mode=600", UpToDate),
        ("nochkowner", "f=a", "f=a,user=1", UpToDate),
        ("nochkowner", "f=a", "f=a,group=1", Put),
        ("nochkgroup", "f=a", "f=a,group=1", UpToDate),
        ("updateperm", "f=a", "f=a,mode=600", Adjust),
        ("updateperm", "f=a", "f=a,mode=600,links=2", Put),
        ("", "f=a,user=7", "f=a", UpToDate),
        // Setuid does not go to another user than the source's.
        ("", "f=a,user=7,mode=4755", "f=a", UpToDate),
        ("", "f=a,user=7,mode=4755", "f=a,mode=4755", Put),
    ]);
}

#[test]
fn directories_are_mended_and_links_replaced() {
    check(&[
        ("", "d/", "d/", UpToDate),
        ("", "d/", "d/,mode=700", Adjust),
        ("", "d/", "d/,time=11", Touch),
        ("nodescend", "d/", "d/,time=11", UpToDate),
        ("", "d/", "d@x", Put),
        ("chksym", "d/", "d@x", Skip),
        ("chksym", "l@x", "l@y", Put),
        ("younger", "l@x", "l@y,time=11", Put),
        ("", "l@x", "l@x,mode=777", UpToDate),
        ("", "l@x", "l@x,user=1", Put),
        ("", "l@x", "l@x,time=11", Touch),
    ]);
}

#[test]
fn compare_goes_by_contents() {
    for row @ (list, host, contents, expected) in [
        ("compare", "f=a", Contents::Unknown, NeedsDigests),
        ("compare", "f=ab", Contents::Unknown, Put),
        ("compare", "f=b", Contents::Different, Put),
        ("compare", "f=a,time=9,mode=600", Contents::Same, UpToDate),
        ("compare,updateperm", "f=a,mode=600", Contents::Same, Adjust),
        ("compare,younger", "f=b,time=11", Contents::Different, Younger),
    ] {
        assert_eq!(verdict(list, "f=a", host, contents), expected, "{row:?}");
    }
}
