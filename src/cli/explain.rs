//! `forecache explain`: would this client, at this time, reach this URL, and by which rule?
//!
//! It needs no running proxy, and so knows nothing of what has been spent of a quota.

use std::net::{IpAddr, ToSocketAddrs};

use anyhow::{Context, ensure};
use http::Method;

use super::offline::print;
use crate::acl::{
    AccessRules, Denied, DestinationRules, Facts, Limit, Principal, Route, Terms, User, Verdict,
};
use crate::base::clock::LocalTime;
use crate::base::host_set::HostList;
use crate::base::hours::weekday;
use crate::config::sections::AskPassword;
use crate::config::values::any_contains;
use crate::config::{Config, ConfigArgs};
use crate::semantics::url::Url;
use crate::upstream::known_addresses;

/// 1 is any command's error, and 2 a wrong argument.
const DENIED: i32 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// What the client asks for
    url: String,
    /// The client's address
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1")]
    client: IpAddr,
    /// Who has signed in
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    #[arg(long, default_value = "GET")]
    method: Method,
    /// In local time, as in "Mon 09:30", "21:00" or "2026-01-05 09:30" [default: now]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<LocalTime>,
    #[command(flatten)]
    settings: ConfigArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.settings.load()?;
        let access = AccessRules::new(&config.access)?;
        let written = if self.url.contains("://") {
            self.url.clone()
        } else {
            format!("http://{}", self.url)
        };
        let url = Url::parse(&written)
            .with_context(|| format!("{:?} is not an http or https URL", self.url))?;
        ensure!(
            self.user.is_none() || config.access.password_file.is_some(),
            "nobody can sign in, as access.password_file is not set"
        );
        let address = self.client.to_canonical();
        let client = Principal {
            user: self.user.as_deref().map(User::named),
            ..access.principal(address, address)
        };

        match self.judge(&config, &access, client, &url) {
            Ok(terms) => print(&describe(&terms)),
            Err(denied) => {
                print(&format!(
                    "denied by {}: {}\n",
                    denied.rule(),
                    denied.reason()
                ))?;
                std::process::exit(DENIED)
            }
        }
    }

    /// In the order of the proxy's own checks.
    fn judge(
        &self,
        config: &Config,
        access: &AccessRules,
        client: Principal,
        url: &Url,
    ) -> Result<Terms, Denied> {
        access.check_client(client.address)?;
        if config.access.password_file.is_some()
            && config.access.ask_password == AskPassword::Always
            && client.user.is_none()
        {
            return Err(Denied::PasswordNeeded);
        }
        let route = if self.method == Method::CONNECT {
            Route::Tunnel
        } else {
            Route::to(url)
        };
        access.check_target(client, url, route)?;

        let needs_lookup =
            access.ordered.has_destinations || !config.access.deny_destinations.is_empty();
        let addresses = addresses_of(config, url, needs_lookup);
        let by_rules = |method| {
            let facts = Facts {
                client,
                method,
                url,
                time: self.at.unwrap_or_else(LocalTime::now),
                addresses: Some(&addresses),
            };
            match access.ordered.judge(&facts) {
                Verdict::Allowed(terms) => Ok(terms),
                Verdict::Denied(denied) => Err(denied),
                Verdict::NeedsAddresses => unreachable!("it has been given them"),
            }
        };
        // Of HTTPS the proxy sees a CONNECT, and the request only where it decrypts.
        let mut terms = by_rules(if url.is_secure() {
            &Method::CONNECT
        } else {
            &self.method
        })?;
        if url.is_secure() && is_decrypted(config, client.address, url.host()) {
            terms = by_rules(&self.method)?;
        }

        let destinations = DestinationRules::new(&config.access);
        let verdicts = addresses
            .iter()
            .map(|&address| destinations.check_destination(client, address));
        verdicts.reduce(Result::or).unwrap_or(Ok(()))?;
        Ok(terms)
    }
}

fn is_decrypted(config: &Config, client: IpAddr, host: &str) -> bool {
    let https = &config.https;
    HostList::from(config.intercepted_hosts()).matches(host)
        && !https.exclude.matches(host)
        && (https.clients.is_empty() || any_contains(&https.clients, client))
}

fn addresses_of(config: &Config, url: &Url, may_look_up: bool) -> Vec<IpAddr> {
    let look_up = || {
        let found = (url.host(), url.port()).to_socket_addrs().ok()?;
        Some(found.map(|address| address.ip()).collect())
    };
    known_addresses(url.host(), &config.upstream.hosts)
        .or_else(|| may_look_up.then(look_up)?)
        .unwrap_or_default()
}

fn describe(terms: &Terms) -> String {
    let named = |key: String, name: &Option<String>| match name {
        Some(name) => format!("{key} ({name})"),
        None => key,
    };
    let mut text = match &terms.rule {
        Some(label) => format!("allowed by {}\n", named(label.key(), &label.name)),
        None => "allowed, as no rule denies it\n".to_owned(),
    };
    for limit in &terms.limits {
        let Limit {
            label,
            rate,
            daily_quota,
            monthly_quota,
            ..
        } = &**limit;
        let amounts = [
            rate.map(|rate| format!("{rate} a second")),
            daily_quota.map(|quota| format!("{} a day", bytesize::ByteSize(quota.0))),
            monthly_quota.map(|quota| format!("{} a month", bytesize::ByteSize(quota.0))),
        ];
        let amounts: Vec<_> = amounts.into_iter().flatten().collect();
        text += &format!(
            "limited by {}: {}\n",
            named(label.key(), &label.name),
            amounts.join(", ")
        );
    }
    text
}

fn parse_time(text: &str) -> Result<LocalTime, String> {
    let today = LocalTime::now().date();
    let (day, time) = text
        .trim()
        .rsplit_once([' ', 'T'])
        .filter(|(day, _)| !day.is_empty())
        .unwrap_or(("", text));
    let date = match weekday(day) {
        _ if day.is_empty() => Some(today),
        Some(wanted) => today
            .series(jiff::Span::new().days(1))
            .find(|it| it.weekday().to_monday_zero_offset() as usize == wanted),
        None => day.parse().ok(),
    };
    let time = jiff::civil::Time::strptime("%H:%M", time).ok();
    date.zip(time)
        .map(|(date, time)| LocalTime::of(date.to_datetime(time)))
        .ok_or_else(|| "write it like \"Mon 09:30\", 21:00 or \"2026-01-05 09:30\"".to_owned())
}
