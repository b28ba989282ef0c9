//! Follows the files that configure the system's resolver, which DHCP may rewrite at any time.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::hosts_file::HostsFile;
use super::search::{Environment, Search};

const HOSTS: &str = "/etc/hosts";
const RESOLV_CONF: &str = "/etc/resolv.conf";
const LARGEST_FILE: u64 = 32 << 20;
const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub struct Setup {
    pub hosts: Arc<HostsFile>,
    pub search: Arc<Search>,
    /// Of the two files. `None` before they are first read.
    stamps: Option<[Option<Stamp>; 2]>,
    looked: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
struct Stamp {
    inode: u64,
    length: u64,
    changed: (i64, i64),
}

/// The files are read only once somebody asks.
#[derive(Default)]
pub struct System(ArcSwap<Setup>);

impl System {
    /// Up to a second old.
    pub fn recent(&self) -> Arc<Setup> {
        let setup = self.0.load_full();
        match setup.looked {
            Some(looked) if looked.elapsed() < LOOK_EVERY => setup,
            _ => self.current(),
        }
    }

    /// Files that cannot be read just now keep what they last said.
    pub fn current(&self) -> Arc<Setup> {
        let mut setup = Setup::clone(&self.0.load());
        let stamps = Some([HOSTS, RESOLV_CONF].map(stamp));
        if stamps != setup.stamps
            && let Ok(hosts) = read(HOSTS)
            && let Ok(resolv_conf) = read(RESOLV_CONF)
        {
            setup.hosts = Arc::new(HostsFile::parse(&hosts));
            setup.search = Arc::new(Search::parse(&resolv_conf, &environment()));
            setup.stamps = stamps;
        }
        setup.looked = Some(Instant::now());
        let setup = Arc::new(setup);
        self.0.store(setup.clone());
        setup
    }
}

fn stamp(path: &str) -> Option<Stamp> {
    let found = fs::metadata(path).ok()?;
    Some(Stamp {
        inode: found.ino(),
        length: found.len(),
        changed: (found.ctime(), found.ctime_nsec()),
    })
}

fn read(path: &str) -> io::Result<String> {
    let mut bytes = Vec::new();
    match File::open(path) {
        Ok(file) => _ = file.take(LARGEST_FILE).read_to_end(&mut bytes)?,
        // The resolver goes on without it too.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::NotFound | ErrorKind::PermissionDenied
            ) => {}
        Err(error) => return Err(error),
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn environment() -> Environment {
    Environment {
        domains: std::env::var("LOCALDOMAIN").ok(),
        options: std::env::var("RES_OPTIONS").unwrap_or_default(),
        hostname: rustix::system::uname()
            .nodename()
            .to_string_lossy()
            .into_owned(),
    }
}
