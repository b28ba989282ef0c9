//! Which names the system's resolver tries for a host, and whom it asks (resolv.conf(5)).

use std::net::IpAddr;

use resolv_conf::Config;

/// The resolver ignores any more.
const MAX_SERVERS: usize = 3;

#[derive(Default)]
pub struct Search {
    pub servers: Vec<IpAddr>,
    /// In lower case, without a final dot. The root is empty.
    domains: Vec<String>,
    /// A host with this many dots is first tried as it is.
    ndots: usize,
}

/// What the resolver heeds besides its file.
#[derive(Default)]
pub struct Environment {
    /// `LOCALDOMAIN`
    pub domains: Option<String>,
    /// `RES_OPTIONS`
    pub options: String,
    pub hostname: String,
}

impl Search {
    pub fn parse(text: &str, environment: &Environment) -> Self {
        let text = format!("{text}\noptions {}", environment.options);
        // Like the resolver, it passes over what it does not understand.
        let (config, _) = Config::parse_with_errors(text.as_bytes());
        let mut domains: Vec<&str> = match &environment.domains {
            Some(domains) => domains.split_ascii_whitespace().collect(),
            None => config
                .get_last_search_or_domain()
                .map(String::as_str)
                .collect(),
        };
        if domains.is_empty() {
            domains.extend(
                environment
                    .hostname
                    .split_once('.')
                    .map(|(_, domain)| domain),
            );
        }
        let servers = config.get_nameservers_or_local();
        Self {
            servers: servers.iter().take(MAX_SERVERS).map(IpAddr::from).collect(),
            domains: domains
                .iter()
                .map(|it| it.trim_matches('.').to_ascii_lowercase())
                .collect(),
            ndots: config.ndots as usize,
        }
    }

    /// In the order in which they are tried. Each ends in a dot, so it is not completed again.
    pub fn candidates(&self, host: &str) -> Vec<String> {
        if host.ends_with('.') {
            return vec![host.to_owned()];
        }
        let mut names: Vec<_> = self.completions(host).collect();
        let is_first = host.matches('.').count() >= self.ndots;
        names.insert(if is_first { 0 } else { names.len() }, format!("{host}."));
        names
    }

    /// The candidates that the search list gives.
    pub fn completions(&self, host: &str) -> impl Iterator<Item = String> {
        let domains = self.domains.iter().filter(|_| !host.ends_with('.'));
        domains.map(move |domain| match domain.as_str() {
            "" => [host, "."].concat(),
            _ => [host, ".", domain, "."].concat(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tried(file: &str, environment: &Environment, host: &str) -> String {
        Search::parse(file, environment).candidates(host).join(" ")
    }

    #[test]
    fn the_dots_in_a_host_decide_the_order() {
        for (file, host, expected) in [
            ("search A.test b.test.", "w", "w.a.test. w.b.test. w."),
            ("search a.test", "w.x", "w.x. w.x.a.test."),
            (
                "search a.test\noptions odd ndots:2",
                "w.x",
                "w.x.a.test. w.x.",
            ),
            ("search a.test", "w.", "w."),
            (
                "search a.test\nnonsense\ndomain b.test",
                "w",
                "w.b.test. w.",
            ),
        ] {
            assert_eq!(
                tried(file, &Environment::default(), host),
                expected,
                "{file}"
            );
        }
    }

    #[test]
    fn the_environment_overrides_the_file_and_the_hostname_stands_in_for_it() {
        let mut environment = Environment {
            hostname: "gateway.own.test".into(),
            ..Environment::default()
        };
        assert_eq!(tried("", &environment, "w"), "w.own.test. w.");
        environment.domains = Some("set.test".into());
        environment.options = "ndots:0".into();
        assert_eq!(tried("search a.test", &environment, "w"), "w. w.set.test.");
    }

    #[test]
    fn a_fuzzed_file_leaves_a_server_and_the_host_itself() {
        let sample =
            b"nameserver fe80::1%lo\nsearch a.test\noptions ndots:2\nsortlist 10.0.0.0/255.0.0.0";
        crate::base::fuzz::fuzz(&[sample], |input| {
            let search = Search::parse(&String::from_utf8_lossy(input), &Environment::default());
            assert!(!search.servers.is_empty());
            assert!(search.candidates("w").contains(&"w.".to_owned()));
        });
    }
}
