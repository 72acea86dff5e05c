//! What the command line says about a run as a whole.

use super::waves::Waves;
use crate::job::RuleIdentity;
use crate::state::Recorder;
use crate::sync::push::Preview;
use crate::sync::twoway::Prompting;
use crate::transport::Dialer;

pub struct Settings {
    pub dialer: Dialer,
    pub preview: Preview,
    pub recorder: Recorder,
    /// `-M`; absent for `-F`, which also drops the line that ends each host, as in rdist 6.
    pub concurrency: Option<usize>,
    pub waves: Option<Waves>,
    pub max_failures: Option<usize>,
    pub max_delete: Option<usize>,
    pub prompting: Prompting,
}

impl Settings {
    pub fn new(dialer: Dialer, concurrency: usize) -> Self {
        let (waves, max_failures, max_delete, prompting) = Default::default();
        Self {
            recorder: Recorder::new(dialer.run.clone()),
            dialer,
            preview: Preview::Lines,
            concurrency: Some(concurrency),
            waves,
            max_failures,
            max_delete,
            prompting,
        }
    }

    /// The same for a further run of this process, which has an id and a record of its own.
    pub(super) fn for_next_run(&self) -> Self {
        let dialer = Dialer { run: Dialer::new_run(), ..self.dialer.clone() };
        let (recorder, waves) = (Recorder::new(dialer.run.clone()), self.waves.clone());
        Self { dialer, recorder, waves, ..*self }
    }
}

/// The rules of the distfile that the labels on the command line leave out.
pub struct Unselected(pub Vec<RuleIdentity>);

impl Unselected {
    pub(super) fn has(&self, rule: &RuleIdentity) -> bool {
        self.0
            .iter()
            .any(|other| other.key == rule.key || rule.label.is_some() && other.label == rule.label)
    }
}
