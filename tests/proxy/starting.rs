//! Starting, and failing to.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[track_caller]
fn assert_fails_in_one_line(arguments: &[&str], words: &str) {
    let output = forecache(arguments);
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(
        !output.status.success() && message.contains(words) && message.lines().count() == 1,
        "{message}"
    );
}

#[test]
fn a_port_or_data_directory_that_cannot_be_had_is_named_in_one_line() {
    let running = Proxy::start();
    let port = running.address.to_string();
    let data = running.data("");
    let file = running.data("lock/below");
    let serve = |listen, data_dir| {
        [
            "serve",
            "--admin-listen",
            "127.0.0.1:0",
            "--listen",
            listen,
            "--data-dir",
            data_dir,
        ]
    };

    assert_fails_in_one_line(
        &serve(&port, data.to_str().unwrap()),
        &format!("cannot listen on {port}"),
    );
    assert_fails_in_one_line(
        &serve("127.0.0.1:0", data.to_str().unwrap()),
        "another forecache is using",
    );
    assert_fails_in_one_line(
        &serve("127.0.0.1:0", file.to_str().unwrap()),
        "cannot write to the data directory",
    );
}

#[test]
fn check_passes_the_example_and_names_the_file_line_and_key_of_a_mistake() {
    assert!(
        forecache(&[
            "check",
            "--config",
            concat!(env!("CARGO_MANIFEST_DIR"), "/config/forecache.toml")
        ])
        .status
        .success()
    );

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("bad.toml");
    let as_windows_saves_it = "\u{feff}[cache]\r\nmemory = 'lots'\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes);
    std::fs::write(&path, as_windows_saves_it.collect::<Vec<_>>()).unwrap();
    assert_fails_in_one_line(
        &["check", "--config", path.to_str().unwrap()],
        "bad.toml:2: cache.memory",
    );
}

#[test]
fn the_environment_overrides_the_file() {
    let proxy = Proxy::under(
        "cache = { memory = '1MiB', disk = '5MiB' }",
        "export FORECACHE_CACHE__MEMORY=2MiB",
    );

    assert_eq!(
        [
            &proxy.stats()["memory"]["capacity"],
            &proxy.stats()["disk"]["capacity"]
        ],
        [2 << 20, 5 << 20]
    );
}

#[test]
fn a_request_in_progress_is_finished_and_logged_privately_before_a_clean_stop() {
    let slow = Gate::default();
    let origin = Origin::replying([ok("done").after(&slow)]);
    let mut proxy = Proxy::with("server.stop_timeout = '30s'");
    let mut wire = proxy.connect();
    wire.ask(
        &format!(
            "GET {}",
            origin.url("/?token=secret").replace("//", "//user:secret@")
        ),
        "Referer: http://a/?secret",
    );
    eventually("the request is on its way", || origin.count() == 1);

    proxy.signal(rustix::process::Signal::TERM);
    proxy.await_message("stopping");
    slow.open();

    assert_eq!(wire.response().text(), "done");
    assert!(proxy.wait().success());
    let line = &proxy.log(1)[0];
    assert!(
        line.contains(&format!(" GET {} ", origin.url("/?"))) && !line.contains("secret"),
        "{line}"
    );
    assert_eq!(
        proxy
            .data("access.log")
            .metadata()
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
}
