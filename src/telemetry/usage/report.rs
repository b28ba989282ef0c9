//! What a report asks for, and its rows.

use jiff::civil::Date;
use serde::ser::{Serialize, SerializeMap, Serializer};

use super::tally::{Count, Counts};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dimension {
    Client,
    User,
    Host,
    Day,
}

impl Dimension {
    pub const ALL: [Self; 4] = [Self::Client, Self::User, Self::Host, Self::Day];

    /// Of its column too.
    pub fn name(self) -> &'static str {
        match self {
            Self::Client => "client",
            Self::User => "user",
            Self::Host => "host",
            Self::Day => "day",
        }
    }
}

pub struct Query {
    pub by: Dimension,
    /// Both days count.
    pub from: Option<Date>,
    pub to: Option<Date>,
    /// Only what has these names.
    pub only: Vec<(Dimension, String)>,
    /// The greatest first. Without it, days are in order and the rest by their bytes.
    pub order: Option<Count>,
    pub limit: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Row {
    pub name: String,
    pub counts: Counts,
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_map(None)?;
        fields.serialize_entry("name", &self.name)?;
        for (count, amount) in Count::ALL.iter().zip(self.counts) {
            fields.serialize_entry(count.name(), &amount)?;
        }
        fields.end()
    }
}
