//! Makes sure that a host knows the names in a rule's `owner=` and `group=`, before any change.

use crate::job::{Job, Options};
use crate::model::{Account, Loss, Losses, Privileges, Role, Who};
use crate::protocol::framed::RuleError;
use crate::sync::losses::worth_a_warning;

/// The names that the rule sets. A number needs no entry on the host.
pub fn named(job: &Job) -> Vec<(Role, Account)> {
    let all = job.targets.iter().flat_map(|target| target.root.options.overrides.owners());
    let mut named: Vec<_> = all.filter(|(_, owner)| matches!(owner.who(), Who::Name(_))).collect();
    named.sort();
    named.dedup();
    named
}

pub fn unknown(role: Role, owner: Account) -> RuleError {
    let (noun, option) = if role == Role::User { ("user", "owner") } else { ("group", "group") };
    RuleError::Refused(format!("left unchanged: the host has no {noun} {owner} (-o{option}=)"))
}

/// Two questions for our server about each name, to follow those about the sources' owners.
///
/// The server gives one answer both for a name that it does not know and for one that it may not
/// give files to. But only the first kind falls back to a default, so the second question has a
/// default that the server may use.
pub fn questions(job: &Job, privileges: &Privileges) -> Vec<(Options, Role, Account)> {
    let own = |role| match privileges {
        Privileges::Root => Account::new(Who::Id(0)).ok(),
        Privileges::Only(own) => own.iter().find(|own| own.0 == role).map(|own| own.1),
    };
    let mut with_defaults = Options::default();
    (with_defaults.default_user, with_defaults.default_group) = (own(Role::User), own(Role::Group));
    let both = |(role, owner)| [(Options::default(), role, owner), (with_defaults, role, owner)];
    named(job).into_iter().flat_map(both).collect()
}

/// `answers` are those to `questions`.
pub fn check(job: &Job, answers: &[Option<Account>]) -> Result<(), RuleError> {
    for ((role, owner), answers) in named(job).into_iter().zip(answers.chunks(2)) {
        if let [None, Some(_)] = answers {
            return Err(unknown(role, owner));
        }
    }
    Ok(())
}

/// Whether the rule asks for an owner in this role.
pub fn is_set(job: &Job, role: Role) -> bool {
    job.targets.iter().any(|target| target.root.options.overrides.owner(role).is_some())
}

/// The losses to warn of. Whoever asks for an owner wants to hear that it was not given.
pub fn losses_to_tell(job: &Job, losses: Losses) -> Losses {
    let mut told = worth_a_warning(losses);
    for role in [Role::User, Role::Group] {
        let loss = Loss::of_owner(role);
        told.add_if(losses.has(loss) && is_set(job, role), loss);
    }
    told
}
