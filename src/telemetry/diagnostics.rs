//! The messages on standard error, and which of them are written.
//!
//! Debug lines show who asked for which path, but no query and no field's value: they name a URL
//! by [`Redacted`]. They are written only inside a span, and a client in `log.exclude` is given
//! none. The libraries' own debug lines make no such promise, so they are never written.
//!
//! While debug lines are off, each costs one comparison, and no span is made.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use tracing::level_filters::LevelFilter;
use tracing::subscriber::Interest;
use tracing::{Level, Metadata, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

use super::access_log::printable;
use crate::config::sections::LogLevel;

pub struct Diagnostics {
    filter: Filter,
    /// From `RUST_LOG`.
    overrides: Targets,
}

/// Clones share their levels.
#[derive(Clone, Default)]
struct Filter(Arc<ArcSwap<Targets>>);

impl Diagnostics {
    /// Takes over the process's messages.
    pub fn install(level: LogLevel) -> anyhow::Result<Self> {
        let variable = std::env::var("RUST_LOG").unwrap_or_default();
        let overrides = parse_directives(&variable);
        let this = Self {
            filter: Filter::default(),
            overrides: overrides.as_ref().cloned().unwrap_or_default(),
        };
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false);
        tracing::subscriber::set_global_default(
            tracing_subscriber::registry()
                .with(lines)
                .with(this.filter.clone()),
        )?;
        this.set_level(level);
        if let Err(error) = overrides {
            tracing::warn!(
                "RUST_LOG is ignored; write it like debug or forecache::cache=debug ({error})"
            );
        }
        Ok(this)
    }

    /// It holds for whatever `RUST_LOG` does not name.
    pub fn set_level(&self, level: LogLevel) {
        let level = match level {
            LogLevel::Error => LevelFilter::ERROR,
            LogLevel::Warn => LevelFilter::WARN,
            LogLevel::Info => LevelFilter::INFO,
            LogLevel::Debug => LevelFilter::DEBUG,
        };
        let default = self.overrides.default_level().unwrap_or(level);
        self.filter
            .0
            .store(Arc::new(self.overrides.clone().with_default(default)));
        // Each line's call site remembers whether it is wanted, and must be asked again.
        tracing::callsite::rebuild_interest_cache();
    }
}

fn parse_directives(text: &str) -> anyhow::Result<Targets> {
    // `Targets` would take an empty directive for the level `error`.
    let directives: Vec<_> = text
        .split(',')
        .map(str::trim)
        .filter(|each| !each.is_empty())
        .collect();
    if directives.is_empty() {
        return Ok(Targets::new());
    }
    let targets: Targets = directives.join(",").parse()?;
    // A misspelt level would be taken for a module, and do nothing.
    for (module, _) in &targets {
        anyhow::ensure!(
            module.starts_with(env!("CARGO_CRATE_NAME")),
            "{module} is neither a level nor one of our modules"
        );
    }
    Ok(targets)
}

impl Filter {
    fn is_wanted(&self, site: &Metadata) -> bool {
        if is_debug(site) && !site.target().starts_with(env!("CARGO_CRATE_NAME")) {
            return false;
        }
        // One module's lines need the span that another has opened.
        site.is_span() && is_debug(site) || self.0.load().would_enable(site.target(), site.level())
    }

    fn most_verbose(&self) -> LevelFilter {
        let targets = self.0.load();
        let levels = targets
            .iter()
            .map(|(_, level)| level)
            .chain(targets.default_level());
        levels.max().unwrap_or(LevelFilter::OFF)
    }
}

fn is_debug(site: &Metadata) -> bool {
    *site.level() >= Level::DEBUG
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Filter {
    fn register_callsite(&self, site: &'static Metadata<'static>) -> Interest {
        if self.is_wanted(site) {
            Interest::sometimes()
        } else {
            Interest::never()
        }
    }

    fn enabled(&self, site: &Metadata, context: Context<S>) -> bool {
        let needs_span = site.is_event() && is_debug(site);
        self.is_wanted(site) && (!needs_span || context.lookup_current().is_some())
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.most_verbose())
    }
}

/// The number by which one request's or prefetch's lines can be picked out.
pub fn next_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// Shows a URL without its query, which may be a secret.
pub struct Redacted<'a>(pub &'a str);

impl fmt::Display for Redacted<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = self.0.find('?').map_or(self.0.len(), |mark| mark + 1);
        out.write_str(&printable(&self.0[..end]))
    }
}
