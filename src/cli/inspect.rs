//! `forecache inspect`: shows a model's clusters, as text or as a graph.
//!
//! A model may come from anywhere, so all its text passes through `printable` or `quoted`.

use std::fmt::{self, Write};
use std::path::PathBuf;

use jiff::Timestamp;

use super::offline::print;
use crate::base::units::counted;
use crate::learn::Model;
use crate::learn::clusters::Cluster;
use crate::training::files;

#[derive(clap::Args)]
pub struct Args {
    /// A file that `train` or the proxy wrote
    model: PathBuf,
    /// Show only this client, or this group
    #[arg(long, value_name = "IP")]
    client: Option<String>,
    /// Print the clusters as a graph for Graphviz
    #[arg(long)]
    dot: bool,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let model = files::read_model(&self.model)?;
        let clients: Vec<&str> = match &self.client {
            Some(client) => vec![client],
            None => model.clients().collect(),
        };
        let mut text = String::new();
        if self.dot {
            write_graph(&mut text, &model, &clients)?;
        } else {
            if self.client.is_none() {
                write_overview(&mut text, &model)?;
            }
            for client in clients {
                write_clusters(&mut text, client, model.clusters(client))?;
            }
        }
        print(&text)
    }
}

fn write_overview(out: &mut String, model: &Model) -> fmt::Result {
    writeln!(
        out,
        "trained at {:.0}",
        trained_at(model).unwrap_or_default()
    )?;
    if let Some(quality) = model.quality {
        writeln!(out, "classifier {quality}")?;
    }
    let clients = model.habits.len();
    let verb = if clients == 1 { "has" } else { "have" };
    writeln!(out, "{} {verb} clusters", counted(clients, "client"))
}

/// `None` for a time that no calendar has.
fn trained_at(model: &Model) -> Option<Timestamp> {
    let millis = model.trained_at.try_into().ok()?;
    Timestamp::from_millisecond(millis).ok()
}

fn write_clusters(out: &mut String, client: &str, clusters: &[Cluster]) -> fmt::Result {
    let count = counted(clusters.len(), "cluster");
    writeln!(out, "{}: {count}", printable(client))?;
    for cluster in clusters {
        let labels = cluster.nodes.iter().map(|node| printable(&node.label));
        let labels: Vec<String> = labels.collect();
        writeln!(out, "  {}: {}", title(cluster), labels.join(" "))?;
    }
    Ok(())
}

fn write_graph(out: &mut String, model: &Model, clients: &[&str]) -> fmt::Result {
    writeln!(out, "digraph clusters {{")?;
    writeln!(out, "  rankdir=LR;")?;
    writeln!(out, "  node [shape=box];")?;
    let mut number = 0;
    for client in clients {
        for cluster in model.clusters(client) {
            write_subgraph(out, number, client, cluster)?;
            number += 1;
        }
    }
    writeln!(out, "}}")
}

/// Names are global in Graphviz, so each node's holds the cluster's `number`.
fn write_subgraph(out: &mut String, number: usize, client: &str, cluster: &Cluster) -> fmt::Result {
    let name = |node: usize| format!("n{number}_{node}");
    let heading = quoted(&format!("{client} {}", title(cluster)));
    // Graphviz draws a box round a subgraph only if its name starts with `cluster`.
    writeln!(out, "  subgraph cluster_{number} {{")?;
    writeln!(out, "    label={heading};")?;
    for (index, node) in cluster.nodes.iter().enumerate() {
        writeln!(out, "    {} [label={}];", name(index), quoted(&node.label))?;
    }
    for edge in &cluster.edges {
        let from = name(edge.from);
        let to = name(edge.to);
        let weights = quoted(&format!("{} ({:.2})", edge.support, edge.confidence));
        writeln!(out, "    {from} -> {to} [label={weights}];")?;
    }
    writeln!(out, "  }}")
}

fn title(cluster: &Cluster) -> String {
    match cluster.site.as_deref() {
        None => "between sites".to_owned(),
        // A web server's log does not name its own site.
        Some("") => "within the site".to_owned(),
        Some(site) => format!("within {}", printable(site)),
    }
}

/// Control characters could steer the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// Graphviz reads both backslash escapes and HTML entities in a label.
fn quoted(text: &str) -> String {
    let escaped = printable(text)
        .replace('\\', "\\\\")
        .replace('"', "\\\"")
        .replace('&', "&amp;");
    format!("\"{escaped}\"")
}
