//! Mails what a rule has done, as its `notify` commands ask.

use crate::fs::machine;
use crate::job::{Host, Job};
use crate::report::{Event, Fault, Mail, RuleLog};

pub fn notify_of_host(job: &Job, log: &RuleLog<'_>, host: &Host) {
    let subject = format!("files updated by rdist from {} to {host}", machine::host_name());
    notify(job, log, Some(&host.name), &subject);
}

pub fn notify(job: &Job, log: &RuleLog<'_>, host: Option<&str>, subject: &str) {
    let Some(body) = log.news().filter(|_| !job.only_verifies()) else { return };
    for to in job.notify.iter().filter(|to| !to.is_empty()) {
        log.emit(&Event::Notify { host, to });
        if let Err(why) = (Mail { to, host, subject, body: &body }).send() {
            log.failure(Fault::Command, &why.to_string());
        }
    }
}
