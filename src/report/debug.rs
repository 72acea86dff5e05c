//! Messages of type `debug`, which any module may emit through `tracing`.

use std::fmt::{Debug, Write};
use tracing::field::{Field, Visit};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// Hands each tracing event to a function, as one line.
struct Forward<F>(F);

struct DebugLine(String);

impl Visit for DebugLine {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        let _ = match field.name() {
            "message" => write!(self.0, "{value:?}"),
            name => write!(self.0, " {name}={value:?}"),
        };
    }
}

impl<S: tracing::Subscriber, F: Fn(&str) + 'static> Layer<S> for Forward<F> {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        let mut line = DebugLine(String::new());
        event.record(&mut line);
        (self.0)(&line.0);
    }
}

/// Hands every tracing event of this process to `sink`. Only the first call has effect.
pub fn route_debug_messages(sink: impl Fn(&str) + Send + Sync + 'static) {
    let _ =
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Forward(sink)));
}
