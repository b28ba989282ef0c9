//! File systems that run out of inodes or lose power, and the systemd unit.

use std::process::Command;

use crate::support::machine::isolated;
use crate::support::*;

#[test]
#[ignore = "needs iproute2, and the right to make namespaces"]
fn the_disk_turns_over_within_the_inodes_and_leaves_some() {
    isolated(|| {
        for (inodes, length, count) in [(600, 100, 700), (100, 100, 300), (100, 600_000, 40)] {
            let origin = Origin::new(move |request| file(request, &noise(1, length), "a"));
            let mount =
                format!("mkdir data && mount -t tmpfs -o size=200m,nr_inodes={inodes} none data");
            let mut proxy = Proxy::under("cache.policy = 'lru'", &mount);
            for number in 0..count {
                proxy.get(origin.url(&format!("/{number}")));
            }
            assert!(proxy.stop().success());

            let left = rustix::fs::statvfs(proxy.data("")).unwrap().f_favail;
            assert!(
                (inodes / 20..inodes / 2).contains(&left),
                "{left} of {inodes}"
            );
            assert!(proxy.data("predictors.json").exists());
            assert!(
                !proxy.messages().contains("cannot write"),
                "{}",
                proxy.messages()
            );
            assert!(
                Command::new("umount")
                    .arg(proxy.data(""))
                    .status()
                    .unwrap()
                    .success()
            );
        }
    });
}

#[test]
#[ignore = "needs strace"]
fn private_files_and_the_folders_that_name_them_are_synced() {
    let trace = "strace -D -f -y -e trace=fsync,/^rename,/^mkdir -o calls";
    let setup = format!(
        "exec {trace} \"$0\" serve --config config.toml --data-dir data --listen 127.0.0.1:0 --admin-listen 127.0.0.1:0 2>&1"
    );
    let mut proxy = Proxy::under("https.intercept = ['site.test']", &setup);
    proxy.stop();

    let home = proxy.data("..").canonicalize().unwrap();
    let calls = || std::fs::read_to_string(home.join("calls")).unwrap();
    for name in [
        "data",
        "data/ca",
        "data/ca/ca.key",
        "data/ca/ca.pem",
        "data/predictors.json",
    ] {
        let folder = format!("<{}>", home.join(name).parent().unwrap().display());
        eventually(name, || {
            let calls = calls();
            let after = calls.split_once(&format!("{name}\"")).unwrap_or_default().1;
            let next_sync = after.lines().find(|line| line.contains("fsync("));
            next_sync.is_some_and(|line| line.contains(&folder))
        });
    }
}

#[test]
#[ignore = "needs systemd"]
fn the_unit_is_valid_and_hands_over_an_optional_ca_key() {
    let unit = include_str!("../../docker/forecache.service");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("forecache.service");
    std::fs::write(&path, unit.replace("/usr/local/bin/forecache", BINARY)).unwrap();

    let output = Command::new("systemd-analyze")
        .arg("verify")
        .arg(path)
        .output()
        .unwrap();

    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && !complaints.contains("forecache"),
        "{complaints}"
    );
    assert!(unit.contains("\nLoadCredential=ca.key:") && unit.contains("\nSetCredential=ca.key:"));
}
