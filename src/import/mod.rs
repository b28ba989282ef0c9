//! Turns a squid.conf into a config of ours.
//!
//! It never opens what Squid closed: what restricts access and cannot be expressed becomes a rule
//! that denies. Every line that is not carried over is listed with the reason.
//!
//! `lines.rs` reads the files, and `acls.rs` their ACLs. `access.rs`, `pools.rs`, `https.rs`,
//! `refresh.rs` and `settings.rs` each carry some directives into the `Draft`.

mod access;
mod acls;
mod bump_steps;
mod draft;
mod https;
mod lines;
mod pools;
mod posix;
mod refresh;
mod settings;

use std::path::Path;

pub use self::draft::{Draft, Gravity};

pub fn import(squid_conf: &Path) -> anyhow::Result<Draft> {
    let lines = lines::read(squid_conf)?;
    anyhow::ensure!(
        !lines.is_empty(),
        "{} has no directives",
        squid_conf.display()
    );
    let mut draft = Draft::default();
    let users = settings::carry_passwords(&lines, &mut draft);
    let acls = acls::Acls::read(&lines, users);
    settings::carry(&lines, &acls, &mut draft);
    refresh::carry(&lines, &acls, &mut draft);
    https::carry(&lines, &acls, &mut draft);
    pools::carry(&lines, &acls, &mut draft);
    access::carry(&lines, &acls, &mut draft);
    draft.leave_the_rest(&lines);
    Ok(draft)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = r#"http_port 3128 ssl-bump
acl lan src 10.0.0.0/8 192.168.1.5-192.168.1.9
acl sites dstdomain .a.test b.test
acl listed dstdomain "list"
acl words url_regex -i ^[[:alpha:]]+\.(exe|msi)$ a{2,3}
acl class time MTWHF 08:00-15:30
acl safe port 80 1025-65535
acl writes method POST
acl staff proxy_auth -i ann
if ${process_number} = 1
http_access deny !safe words
else
http_access deny listed
endif
http_access allow lan class !writes \
    sites
http_access allow staff
ssl_bump splice sites
ssl_bump bump all
refresh_pattern -i \.deb$ 1440 20% 10080 override-expire
cache deny sites
cache_mem 256 MB
cache_dir ufs spool 1000 16 256
cache_peer up.test parent 8080 0 login=a:b
never_direct allow all
delay_pools 1
delay_class 1 2
delay_parameters 1 -1/-1 8000/16000
delay_access 1 allow lan
"#;

    /// Or the test would read whatever else is on the machine.
    fn stays_in_its_folder(text: &[u8]) -> bool {
        let leaves = |&[first, second]: &[u8; 2]| {
            second == b'/' && !first.is_ascii_digit() || [first, second] == *b".."
        };
        !text.array_windows().any(leaves)
    }

    #[test]
    fn fuzzed_squid_configs_are_refused_or_become_toml() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("squid.conf");
        std::fs::write(folder.path().join("list"), ".c.test\n").unwrap();
        assert!(stays_in_its_folder(SAMPLE.as_bytes()));

        crate::base::fuzz::fuzz(&[SAMPLE.as_bytes()], |input| {
            if stays_in_its_folder(input) {
                std::fs::write(&path, input).unwrap();
                match import(&path) {
                    Ok(draft) => _ = draft.to_string().parse::<toml::Table>().unwrap(),
                    Err(error) => assert!(input != SAMPLE.as_bytes(), "{error:#}"),
                }
            }
        });
    }
}
