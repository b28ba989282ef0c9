//! `forecache inspect`

use std::fmt::{self, Write};
use std::path::PathBuf;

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
        let clients: Vec<&str> = self
            .client
            .as_deref()
            .map_or_else(|| model.clients().collect(), |client| vec![client]);
        let mut text = String::new();
        if self.dot {
            write_graph(&mut text, &model, &clients)?;
        } else {
            if self.client.is_none() {
                write_overview(&mut text, &model)?;
            }
            clients
                .iter()
                .try_for_each(|client| write_clusters(&mut text, client, model.clusters(client)))?;
        }
        print(&text)
    }
}

fn write_overview(out: &mut String, model: &Model) -> fmt::Result {
    let time = i64::try_from(model.trained_at)
        .ok()
        .and_then(|at| jiff::Timestamp::from_millisecond(at).ok());
    writeln!(out, "trained at {:.0}", time.unwrap_or_default())?;
    if let Some(quality) = model.quality {
        writeln!(out, "classifier {quality}")?;
    }
    let clients = model.habits.len();
    writeln!(
        out,
        "{} {} clusters",
        counted(clients, "client"),
        if clients == 1 { "has" } else { "have" }
    )
}

fn write_clusters(out: &mut String, client: &str, clusters: &[Cluster]) -> fmt::Result {
    writeln!(
        out,
        "{}: {}",
        printable(client),
        counted(clusters.len(), "cluster")
    )?;
    for cluster in clusters {
        let labels: Vec<String> = cluster
            .nodes
            .iter()
            .map(|node| printable(&node.label))
            .collect();
        writeln!(out, "  {}: {}", title(cluster), labels.join(" "))?;
    }
    Ok(())
}

fn write_graph(out: &mut String, model: &Model, clients: &[&str]) -> fmt::Result {
    writeln!(
        out,
        "digraph clusters {{\n  rankdir=LR;\n  node [shape=box];"
    )?;
    let clusters = clients.iter().flat_map(|client| {
        model
            .clusters(client)
            .iter()
            .map(move |cluster| (client, cluster))
    });
    for (number, (client, cluster)) in clusters.enumerate() {
        writeln!(
            out,
            "  subgraph cluster_{number} {{\n    label={};",
            quoted(&format!("{client} {}", title(cluster)))
        )?;
        for (index, node) in cluster.nodes.iter().enumerate() {
            writeln!(
                out,
                "    n{number}_{index} [label={}];",
                quoted(&node.label)
            )?;
        }
        for edge in &cluster.edges {
            let weights = format!("{} ({:.2})", edge.support, edge.confidence);
            writeln!(
                out,
                "    n{number}_{} -> n{number}_{} [label={}];",
                edge.from,
                edge.to,
                quoted(&weights)
            )?;
        }
        writeln!(out, "  }}")?;
    }
    writeln!(out, "}}")
}

fn title(cluster: &Cluster) -> String {
    match cluster.site.as_deref() {
        None => "between sites".to_owned(),
        Some("") => "within the site".to_owned(),
        Some(site) => format!("within {}", printable(site)),
    }
}

/// A model may come from anywhere, and its text must not steer the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// Graphviz reads both backslash escapes and HTML entities in a label.
fn quoted(text: &str) -> String {
    format!(
        "\"{}\"",
        printable(text)
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
            .replace('&', "&amp;")
    )
}
