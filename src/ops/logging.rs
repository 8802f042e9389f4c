//! Log lines on standard error, whose level and format follow the settings.

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, Registry, fmt, reload};

use crate::config::{Log, LogFormat, LogLevel};

type Output = Box<dyn Layer<Registry> + Send + Sync>;

pub struct Logging(reload::Handle<Output, Registry>);

impl Logging {
    /// Call once in a process.
    pub fn start(settings: Log) -> Logging {
        let (layer, handle) = reload::Layer::new(output(settings));
        tracing_subscriber::registry().with(layer).init();
        Logging(handle)
    }

    pub fn apply(&self, settings: Log) {
        // This fails only when the subscriber is gone, and a global one never is.
        let _ = self.0.reload(output(settings));
    }
}

fn output(settings: Log) -> Output {
    let level = match settings.level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    };
    // Reporting a failed write would panic if standard error is what failed.
    let lines = fmt::layer()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    match settings.format {
        LogFormat::Text => lines
            .with_ansi(io::stderr().is_terminal())
            .and_then(level)
            .boxed(),
        LogFormat::Json => lines.json().flatten_event(true).and_then(level).boxed(),
    }
}
