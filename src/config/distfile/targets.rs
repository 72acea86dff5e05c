//! From the sources of a rule and one `install` to targets: for a push, for layers, for gathering.

use super::glob::{GlobError, SourceName};
use crate::fs::expand_tilde;
use crate::job::{
    Exceptions, Flag, Host, Job, Landing, Layer, LayerSharing, Layers, Mistake, Options, Origin,
    Pattern, SourceKind, Target, TargetError,
};
use crate::model::{Bytes, Name};
use std::collections::HashSet;

/// Why an `install` cannot be made of its sources.
#[derive(Debug, thiserror::Error)]
pub enum InstallError {
    #[error(transparent)]
    Target(#[from] TargetError),
    #[error(transparent)]
    Glob(#[from] GlobError),
    #[error("layers need a destination")]
    LayersWithoutDestination,
    #[error("the layer {0} has both %h and a wildcard")]
    WildHostLayer(Bytes),
    #[error("a gathering rule needs a directory here to put the hosts' files in")]
    GatherWithoutDirectory,
    #[error("the host {0} cannot be the name of a directory")]
    HostIsNoName(Bytes),
    #[error("{0} comes under two logins, which would gather into one folder")]
    SharedFolder(Bytes),
}

impl Mistake for InstallError {
    fn hint(&self) -> Option<String> {
        Some(match self {
            Self::LayersWithoutDestination => "write install -olayers DESTINATION ;".into(),
            Self::GatherWithoutDirectory => "write install DIRECTORY ;".into(),
            Self::SharedFolder(_) => "give each login a rule and a directory of its own".into(),
            _ => return None,
        })
    }
}

/// One `install`, with its destination expanded.
pub struct Install<'a> {
    pub destination: Option<&'a Bytes>,
    pub options: Options,
}

impl Install<'_> {
    /// A target for each source, made when it is asked for.
    pub fn pushed(
        &self,
        sources: &[SourceName],
    ) -> impl Iterator<Item = Result<Target, InstallError>> {
        let Self { destination, options } = *self;
        let names_a_dir = destination
            .is_some_and(|name| name.ends_with(b"/") || name.ends_with(b"/.") || &name[..] == b".");
        let is_dir = |source: &SourceName| {
            let path = source.local.as_path();
            if options.has(Flag::Follow) {
                path.is_dir()
            } else {
                path.symlink_metadata().is_ok_and(|meta| meta.is_dir())
            }
        };
        let is_alone = matches!(sources, [one] if !names_a_dir || is_dir(one));
        let landing =
            if is_alone && !options.has(Flag::Into) { Landing::Renamed } else { Landing::Named };
        sources.iter().map(move |source| {
            let (written, local) = (source.written.clone(), source.local.clone());
            let target = Target::new(written, local, destination.cloned(), landing, options)?;
            let origin = match (source.origin, target.landing) {
                (Origin::Wildcard, Landing::Renamed) if names_a_dir => Origin::LoneDirectory,
                (origin, _) => origin,
            };
            Ok(Target { origin, ..target })
        })
    }

    /// The one target that all the sources make, if there are any.
    pub fn layered(&self, sources: &[SourceName]) -> Result<Option<Target>, InstallError> {
        let layer = |source: &SourceName| {
            let sharing = match &source.host_marked {
                Some(pattern) if pattern.is_wild() => {
                    return Err(InstallError::WildHostLayer(pattern.plain()));
                }
                Some(_) => LayerSharing::PerHost,
                None => LayerSharing::Common,
            };
            Ok(Layer { written: source.written.clone(), local: source.local.clone(), sharing })
        };
        let list = sources.iter().map(layer).collect::<Result<Vec<_>, _>>()?;
        match &list[..] {
            [] => return Ok(None),
            [Layer { sharing: LayerSharing::Common, .. }] => {}
            _ if self.destination.is_none() => return Err(InstallError::LayersWithoutDestination),
            _ => {}
        }
        let Layer { written, local, .. } = list[0].clone();
        let target =
            Target::new(written, local, self.destination.cloned(), Landing::Renamed, self.options)?;
        let layers = Layers { list, exceptions: Exceptions::default() };
        Ok(Some(Target { kind: SourceKind::Layers(layers.into()), ..target }))
    }

    /// A target for each of the hosts' paths, which come with the number of the word that gave them.
    pub fn gathered(
        &self,
        paths: &[(usize, Pattern)],
    ) -> impl Iterator<Item = Result<Target, InstallError>> {
        let is_alone = paths.len() == 1 && !self.options.has(Flag::Into);
        let landing = if is_alone { Landing::Renamed } else { Landing::Named };
        paths.iter().map(move |(word, pattern)| {
            let dir = self.destination.ok_or(InstallError::GatherWithoutDirectory)?;
            let dir = expand_tilde(dir).map_err(GlobError::Home)?;
            let name = pattern.plain_path();
            let target = Target::new(name.clone(), name, Some(dir), landing, self.options)?;
            Ok(Target {
                kind: SourceKind::OnHost { pattern: pattern.clone(), word: *word },
                ..target
            })
        })
    }
}

/// A host's name becomes that of a directory in a layer with `%h`, and in gathering.
pub fn check_host_names(job: &Job) -> Result<(), InstallError> {
    let gathers = job.targets.iter().any(|target| matches!(target.kind, SourceKind::OnHost { .. }));
    let mut layers = job.targets.iter().filter_map(Target::layers).flat_map(|layers| &layers.list);
    if !gathers && !layers.any(|layer| layer.sharing == LayerSharing::PerHost) {
        return Ok(());
    }
    let mut seen = HashSet::new();
    for Host { name, .. } in job.hosts() {
        if Name::new(name.as_bytes()).is_err() {
            return Err(InstallError::HostIsNoName(name[..].into()));
        }
        if gathers && !seen.insert(name) {
            return Err(InstallError::SharedFolder(name[..].into()));
        }
    }
    Ok(())
}
