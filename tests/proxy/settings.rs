//! The reference of settings, and the configs that are shipped.

use crate::support::*;

/// A unit test holds config/forecache.toml to the settings that exist. Those without a default are
/// comments there.
#[test]
fn the_reference_lists_every_setting_with_its_default() {
    let reference = include_str!("../../docs/settings.md");
    let mut section = "";
    let mut settings = 0;

    for line in include_str!("../../config/forecache.toml").lines() {
        let bare = line.trim_start_matches("# ");
        if bare.starts_with('[') {
            section = bare.trim_matches(['[', ']']);
        } else if let Some((key, value)) =
            bare.split_once(" = ").filter(|(key, _)| !key.contains(' '))
        {
            let start = format!("| `{section}.{key}` |");
            let row = reference
                .lines()
                .find(|row| row.starts_with(&start))
                .unwrap_or_else(|| panic!("no {start}"));
            assert!(
                bare != line || row.contains(&format!("`{}`", value.replace('"', ""))),
                "{row} is not {value}"
            );
            settings += 1;
        }
    }
    assert_ne!(settings, 0);
    assert_eq!(
        reference
            .lines()
            .filter(|row| row.starts_with("| `"))
            .count(),
        settings
    );
}

#[test]
fn the_compose_files_give_valid_settings() {
    for compose in [
        include_str!("../../docker/compose.yaml"),
        include_str!("../../docker/compose.cluster.yaml"),
    ] {
        let variables: Vec<_> = (compose.lines())
            .filter_map(|line| {
                line.trim()
                    .split_once(": ")
                    .filter(|(name, _)| name.starts_with("FORECACHE_"))
            })
            .map(|(name, value)| {
                (
                    name,
                    if value.starts_with("${") {
                        "open-sesame"
                    } else {
                        value
                    },
                )
            })
            .collect();
        let mut check = std::process::Command::new(BINARY);
        check.args([
            "check",
            "--config",
            concat!(env!("CARGO_MANIFEST_DIR"), "/docker/forecache.toml"),
        ]);

        assert!(!variables.is_empty());
        let output = check.envs(variables).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}
