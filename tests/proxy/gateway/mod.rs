//! A school's gateway: lists, ordered rules, quotas, reports, transparent mode, and Squid's verdicts.

mod limits;
mod lists;
mod pages;
mod rules;
mod school;
mod squid;
mod transparent;
mod usage;
