//! Layers the defaults, the file, the environment and `--set`, and says where a bad value came
//! from.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use super::root::Config;
use super::slips;
use super::validate::Invalid;

#[derive(Clone, Debug, Default, clap::Args)]
pub struct ConfigArgs {
    /// A TOML file of settings
    #[arg(long, value_name = "FILE", env = "FORECACHE_CONFIG")]
    pub config: Option<PathBuf>,
    /// Override one setting, as in cache.memory=1GiB
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
    /// Settings that have a flag of their own. They come last.
    #[arg(skip)]
    flags: Vec<Override>,
}

/// One setting from outside the file. Of several for one key, the last wins.
#[derive(Clone, Debug)]
struct Override {
    /// The flag or variable that gave it, for messages.
    source: String,
    key: String,
    text: String,
}

impl ConfigArgs {
    pub fn with_flag(mut self, flag: &str, key: &str, value: Option<impl ToString>) -> Self {
        let given = value.map(|value| Override {
            source: flag.into(),
            key: key.into(),
            text: value.to_string(),
        });
        self.flags.extend(given);
        self
    }

    pub fn load(&self) -> Result<Config> {
        let mut overrides: Vec<_> = std::env::vars_os()
            .filter_map(|(name, value)| from_variable(name.to_str()?, &value.to_string_lossy()))
            .collect();
        for assignment in &self.set {
            let (key, text) = assignment
                .split_once('=')
                .with_context(|| format!("--set {assignment}: expected KEY=VALUE"))?;
            overrides.push(Override {
                source: "--set".into(),
                key: key.trim().into(),
                text: text.into(),
            });
        }
        overrides.extend(self.flags.iter().cloned());
        match &self.config {
            Some(path) => layer(path, &read_text(path)?, &overrides),
            None => layer(Path::new("the defaults"), "", &overrides),
        }
    }
}

/// `FORECACHE_CACHE__MEMORY` sets `cache.memory`. Two underscores part them, as a key may hold one.
fn from_variable(name: &str, text: &str) -> Option<Override> {
    let rest = name.strip_prefix("FORECACHE_")?;
    // No error, as Kubernetes sets such names for a service called forecache or forecache-admin.
    if let Some((section, key)) = rest.split_once('_')
        && !rest.contains("__")
        && defaults()[section.to_ascii_lowercase()]
            .get(key.to_ascii_lowercase())
            .is_some()
    {
        _ = writeln!(
            std::io::stderr(),
            "warning: {name} is ignored; write FORECACHE_{section}__{key}, with two underscores"
        );
    }
    let (section, key) = rest.split_once("__")?;
    Some(Override {
        source: name.into(),
        key: format!("{section}.{key}").to_ascii_lowercase(),
        text: text.into(),
    })
}

/// Reads a small text file as any editor may have saved it: UTF-8 or UTF-16, with or without a
/// byte-order mark.
pub fn read_text(path: &Path) -> Result<String> {
    const LARGEST: u64 = 16 << 20;
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > LARGEST {
        bail!("{} is larger than 16 MiB", path.display());
    }
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = rest.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
        String::from_utf16(&units)
            .with_context(|| format!("{} is not valid UTF-16", path.display()))
    };
    match bytes.as_slice() {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            str::from_utf8(rest).map(str::to_owned).map_err(|error| {
                anyhow!(
                    "{}:{}: not valid UTF-8; save the file as UTF-8",
                    path.display(),
                    line_at(rest, error.valid_up_to())
                )
            })
        }
    }
}

/// For the text of a config that has no file yet.
pub fn check_text(name: &Path, text: &str) -> Result<Config> {
    layer(name, text, &[])
}

/// `text` is the file's, and `path` only names it in messages.
fn layer(path: &Path, text: &str, overrides: &[Override]) -> Result<Config> {
    let mut table: Table = text.parse().map_err(|error: toml::de::Error| {
        let line = line_at(text.as_bytes(), error.span().map_or(0, |span| span.start));
        // The key alone, as its value may be a secret.
        let written = text.lines().nth(line - 1).unwrap_or_default();
        let key: String = written
            .split('=')
            .next()
            .unwrap_or_default()
            .trim()
            .chars()
            .take(60)
            .collect();
        anyhow!(
            "{}:{line}: {}: {}",
            path.display(),
            key.escape_debug(),
            error.message()
        )
    })?;
    for given in overrides {
        let setting = given
            .as_table()
            .map_err(|bad| anyhow!("{}: {}: {}", given.source, given.key, bad.problem))?;
        merge(&mut table, setting);
    }
    deserialize(table.clone())
        .and_then(|config| config.validate().map(|()| config))
        .inspect(|config| {
            for warning in slips::warnings(config, &table, &defaults()) {
                _ = writeln!(std::io::stderr(), "warning: {warning}");
            }
        })
        .map_err(|Invalid { key, problem }| {
            // The last override of a key is the one in force, and so the one to blame.
            let overridden = overrides.iter().rev().find(|given| {
                key.starts_with(&given.key)
                    || key.contains('.') && given.key.starts_with(&format!("{key}."))
            });
            let source = overridden
                .map(|given| given.source.clone())
                .unwrap_or_else(|| match line_of(text, &key) {
                    Some(line) => format!("{}:{line}", path.display()),
                    None => path.display().to_string(),
                });
            anyhow!("{source}: {key}: {problem}")
        })
}

impl Override {
    /// The first reading that suits the setting: TOML, a bare string, or a list split at commas.
    fn as_table(&self) -> Result<Table, Invalid> {
        let items = self
            .text
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty());
        let readings = [
            self.text.parse().ok(),
            Some(self.text.as_str().into()),
            Some(Value::from(Vec::from_iter(items))),
        ];
        // The first complaint is kept, unless it only says that the setting is a list.
        let mut complaint = Invalid {
            key: self.key.clone(),
            problem: String::new(),
        };
        for value in readings.into_iter().flatten() {
            // Only the names under `upstream.hosts` hold dots of their own.
            let mut names = self
                .key
                .splitn(3, '.')
                .map(|name| name.trim_matches('"').to_owned())
                .collect::<Vec<_>>();
            let mut table = Table::from_iter([(names.pop().unwrap_or_default(), value)]);
            while let Some(name) = names.pop() {
                table = Table::from_iter([(name, table.into())]);
            }
            match deserialize(table.clone()) {
                Ok(_) => return Ok(table),
                Err(bad)
                    if complaint.problem.is_empty()
                        || complaint.problem.ends_with("a sequence") =>
                {
                    complaint = bad
                }
                Err(_) => {}
            }
        }
        Err(complaint)
    }
}

/// Tables are merged key by key. Anything else, a list too, is replaced whole.
fn merge(base: &mut Table, over: Table) {
    for (key, value) in over {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(base)), Value::Table(over)) => merge(base, over),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

fn deserialize(table: Table) -> Result<Config, Invalid> {
    // serde would take a list for a section's settings in their order.
    if let Some((name, _)) = table
        .iter()
        .find(|(name, value)| !value.is_table() && defaults()[name].is_object())
    {
        return Err(Invalid {
            key: name.clone(),
            problem: format!("this is a section; name a setting in it, as {name}.KEY"),
        });
    }
    serde_path_to_error::deserialize(Value::Table(table)).map_err(|error| Invalid {
        key: error.path().to_string(),
        problem: PLAIN_WORDS.iter().fold(
            error.inner().message().to_owned(),
            |text, (theirs, ours)| text.replace(theirs, ours),
        ),
    })
}

/// For the words of serde and the standard library.
const PLAIN_WORDS: [(&str, &str); 6] = [
    ("unknown field", "unknown key"),
    ("variant", "value"),
    ("expected f64", "expected a number such as 0.25"),
    ("expected f32", "expected a number such as 0.25"),
    (
        "expected socket address",
        "expected an IP address and a port, as in \"127.0.0.1:3128\"",
    ),
    (
        "invalid socket address syntax",
        "expected an IP address and a port, as in \"127.0.0.1:3128\"",
    ),
];

/// Tells which sections and settings there are.
fn defaults() -> serde_json::Value {
    serde_json::to_value(Config::default()).unwrap_or_default()
}

/// The line of the deepest part of `key`, such as `rules[1].hosts`, that the text holds.
fn line_of(text: &str, key: &str) -> Option<usize> {
    let document = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let mut at = &document;
    let mut offset = None;
    for step in key.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
        let Some(inner) = step
            .parse::<usize>()
            .ok()
            .and_then(|index| at.get(index))
            .or_else(|| at.get(step))
        else {
            break;
        };
        at = inner.get_ref();
        offset = Some(inner.span().start);
    }
    offset.map(|offset| line_at(text.as_bytes(), offset))
}

fn line_at(text: &[u8], offset: usize) -> usize {
    text.iter()
        .take(offset)
        .filter(|&&byte| byte == b'\n')
        .count()
        + 1
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::Size;

    const EXAMPLE: &str = include_str!("../../config/forecache.toml");

    fn load(text: &str, sets: &[(&str, &str)]) -> Result<Config, String> {
        let sets: Vec<_> = (sets.iter())
            .map(|(key, text)| Override {
                source: "--set".into(),
                key: key.to_string(),
                text: text.to_string(),
            })
            .collect();
        layer(Path::new("f.toml"), text, &sets).map_err(|error| error.to_string())
    }

    #[test]
    fn the_example_file_states_every_default() {
        assert_eq!(load(EXAMPLE, &[]), Ok(Config::default()));

        let written: Table = EXAMPLE.parse().unwrap();
        for (section, settings) in defaults().as_object().unwrap() {
            for (key, value) in settings.as_object().into_iter().flatten() {
                // An empty list of rules would keep the operator from adding tables to it.
                let stated = match value.is_null() || key == "rules" {
                    true => EXAMPLE.contains(&format!("\n# {key} = ")),
                    false => written[section].get(key).is_some(),
                };
                assert!(
                    stated,
                    "{section}.{key} is missing from config/forecache.toml"
                );
            }
        }
    }

    #[test]
    fn an_error_names_the_file_line_and_key() {
        for (text, expected) in [
            (
                "[cache]\n\nmemroy = 1",
                "f.toml:3: cache.memroy: unknown key",
            ),
            (
                "[cache]\nmemory = \"lots\"",
                "f.toml:2: cache.memory: \"lots\" is not a size",
            ),
            ("[cache]\nmemory = 1GiB", "f.toml:2: memory: "),
            (
                "[access]\nallow = [\n\"10.0.0.0/8\",\n\"x\"]",
                "f.toml:4: access.allow[1]: ",
            ),
            (
                "\n[admin]\nlisten = \"0.0.0.0:1\"",
                "f.toml:3: admin.listen: off loopback",
            ),
            (
                "[[rules]]\ncache = \"never\"\n[[rules]]\nhosts = [\"a\"]",
                "f.toml:3: rules[1]: ",
            ),
        ] {
            let error = load(text, &[]).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
        assert!(
            load("", &[("cache", "1")])
                .unwrap_err()
                .starts_with("--set: cache: this is a section")
        );
        let unknown = load("[services.steam]", &[("services.stean.enabled", "false")]).unwrap_err();
        assert!(unknown.starts_with("--set: services.stean"), "{unknown}");
        assert!(
            load("cache = [1]", &[])
                .unwrap_err()
                .starts_with("f.toml:1: cache: this is a section")
        );
        assert!(
            load("server.listen = 3128", &[])
                .unwrap_err()
                .ends_with("as in \"127.0.0.1:3128\"")
        );
        assert!(
            load("", &[("cache.size", "1")])
                .unwrap_err()
                .starts_with("--set: cache.size: unknown key")
        );
    }

    #[test]
    fn an_override_is_toml_or_a_bare_string_or_a_list() {
        let sets = [
            ("cache.memory", "1GiB"),
            ("admin.token", "123456789"),
            ("https.intercept", "a.test, b.test"),
            ("access.connect_ports", "[22, \"80-90\"]"),
            ("upstream.hosts.a.test", "127.0.0.1"),
        ];
        let config = load("[cache]\nmemory = 5\ndisk = 0", &sets).unwrap();

        assert_eq!(
            (config.cache.memory, config.cache.disk),
            (Size::gib(1), Size(0))
        );
        assert_eq!(config.admin.token.unwrap(), "123456789");
        assert_eq!(config.https.intercept.len(), 2);
        assert!(config.access.connect_ports[1].contains(85));
        assert!(config.upstream.hosts.contains_key("a.test"));
    }

    #[test]
    fn serving_the_whole_internet_takes_a_password_or_saying_so() {
        for everyone in ["0.0.0.0/0", "::/0", "0.0.0.0/1,128.0.0.0/1", "2000::/3"] {
            let open = [("access.allow", everyone)];
            assert!(
                load("", &open).unwrap_err().contains("whole internet"),
                "{everyone}"
            );
            assert!(load("access.open_to_everyone = true", &open).is_ok());
            assert!(load("access.password_file = 'users'", &open).is_ok());
        }
        assert!(
            load(
                "",
                &[
                    ("server.listen", "0.0.0.0:3128"),
                    ("access.allow", "198.51.100.0/24")
                ]
            )
            .is_ok()
        );
    }
}
