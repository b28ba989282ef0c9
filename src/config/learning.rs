//! The `[prefetch]` and `[learn]` sections.

use serde::{Deserialize, Serialize};

use super::values::Network;

use crate::base::units::{Size, Span};
use crate::learn::{self, Thresholds};

use crate::predict;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Prefetch {
    pub predictor: predict::Kind,
    pub budget: f64,
    pub allowance: Size,
    pub extra_traffic: f64,
    pub concurrency: usize,
    pub idle: Span,
    pub quiet_rate: Size,
    pub back_off: Span,
    pub never_words: Vec<String>,
    pub media_segments: bool,
}

impl Default for Prefetch {
    fn default() -> Self {
        let words = [
            "logout",
            "logoff",
            "signout",
            "signoff",
            "delete",
            "remove",
            "unsubscribe",
            "checkout",
        ];
        Self {
            predictor: predict::Kind::default(),
            budget: 0.25,
            allowance: Size::mib(8),
            extra_traffic: 0.0,
            concurrency: 64,
            idle: Span(std::time::Duration::from_millis(200)),
            quiet_rate: Size::mib(4),
            back_off: Span::seconds(600),
            never_words: words.map(String::from).into(),
            media_segments: true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Learn {
    /// How often the proxy retrains from its own log. Zero turns that off.
    pub interval: Span,
    /// How many of the newest lines of its log the proxy retrains from.
    pub lines: u64,
    pub support: u32,
    pub confidence: f64,
    pub page_share: f64,
    pub groups: std::collections::BTreeMap<String, Vec<Network>>,
}

impl Default for Learn {
    fn default() -> Self {
        Self {
            interval: Span::hours(1),
            lines: 200_000,
            support: 2,
            confidence: 0.3,
            page_share: 0.1,
            groups: Default::default(),
        }
    }
}

impl Learn {
    pub fn settings(&self) -> learn::Settings {
        let networks =
            |members: &[Network]| members.iter().flat_map(|member| member.blocks()).collect();
        learn::Settings {
            thresholds: Thresholds {
                support: self.support,
                confidence: self.confidence as f32,
            },
            page_share: self.page_share as f32,
            groups: self
                .groups
                .iter()
                .map(|(name, members)| (name.clone(), networks(members)))
                .collect(),
        }
    }
}
