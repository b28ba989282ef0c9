//! The disk tier, and all that can go wrong with a disk.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

const SMALL_MEMORY: &str = "cache.memory = '256KiB'";

/// `/SEED/LENGTH`, with `/plain` after it for a response without a validator.
fn body_of(path: &str) -> Vec<u8> {
    let numbers: Vec<usize> = path
        .split('/')
        .filter_map(|word| word.parse().ok())
        .collect();
    noise(numbers[0] as u64, numbers[1])
}

fn origin() -> Origin {
    Origin::new(|request| match request.target() {
        path if path.ends_with("/plain") => fresh(body_of(path)),
        path => file(request, &body_of(path), "a"),
    })
}

#[track_caller]
fn fetch(proxy: &Proxy, origin: &Origin, path: &str) -> Message {
    let response = proxy.get(origin.url(path));
    assert!(
        response.is_whole && response.body == body_of(path),
        "{path}: {}",
        response.first_line
    );
    response
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files_in(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

fn bytes_in(folder: &Path) -> u64 {
    files_in(folder)
        .iter()
        .filter_map(|path| path.metadata().ok())
        .map(|found| found.len())
        .sum()
}

#[test]
fn objects_survive_a_restart_and_hot_ones_return_to_memory() {
    let origin = origin();
    let mut proxy = Proxy::start();
    let paths = [
        "/1/0",
        "/2/5000",
        "/3/262144",
        "/4/1500000",
        "/5/786432/plain",
    ];
    for path in paths {
        fetch(&proxy, &origin, path);
    }

    proxy.restart();

    for path in paths {
        assert_eq!(
            fetch(&proxy, &origin, path).header("cache-status"),
            "forecache; hit; detail=disk"
        );
        eventually("it is in memory", || {
            fetch(&proxy, &origin, path).header("cache-status") == "forecache; hit"
        });
    }
    assert_eq!(origin.count(), paths.len());
}

#[test]
fn the_disk_stays_within_its_bounds() {
    let origin = origin();
    let mut proxy = Proxy::with("cache = { memory = '256KiB', disk = '4MiB', disk_objects = 20 }");

    // Large objects meet the bound on bytes, and then small ones that on objects.
    for seed in 0..30 {
        fetch(&proxy, &origin, &format!("/{seed}/700000"));
    }
    proxy.stop();
    assert!((700_000..=4 << 20).contains(&bytes_in(&proxy.data("cache"))));
    proxy.resume();
    for seed in 30..60 {
        fetch(&proxy, &origin, &format!("/{seed}/100"));
    }
    assert!(
        fetch(&proxy, &origin, "/0/6000000")
            .header("cache-status")
            .ends_with("too-large")
    );
    assert!(proxy.metric("disk_objects") <= 20);
    proxy.stop();

    assert!((1..=4 << 20).contains(&bytes_in(&proxy.data("cache"))));
}

/// To a record's description, to its body, to its length and to its name.
const DAMAGES: [fn(&Path); 4] = [
    |path| flip(path, |_| 60),
    |path| flip(path, |length| length - 1),
    |path| {
        let file = fs::File::options().write(true).open(path).unwrap();
        file.set_len(file.metadata().unwrap().len() / 2).unwrap();
    },
    |path| fs::remove_file(path).unwrap(),
];

fn flip(path: &Path, offset_for_length: fn(usize) -> usize) {
    let mut bytes = fs::read(path).unwrap();
    let offset = offset_for_length(bytes.len());
    bytes[offset] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// The files of objects that the proxy has open.
fn open_objects(proxy: &Proxy) -> Vec<PathBuf> {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", proxy.pid())).unwrap();
    let targets = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    let cache = proxy.data("cache");
    targets
        .filter(|path| {
            path.ancestors().nth(2) == Some(&cache) && !path.starts_with(cache.join("tmp"))
        })
        .collect()
}

#[test]
#[ignore = "needs Linux 5.12, and temporary files on a local disk"]
fn damage_to_a_file_that_is_kept_open_is_noticed() {
    let origin = origin();
    let proxy = Proxy::with("cache.memory = 0");

    for (fetches, damage) in (1..).zip(DAMAGES) {
        eventually("the file is kept open", || {
            fetch(&proxy, &origin, "/1/5000");
            let open = open_objects(&proxy);
            open.len() == 1 && open[0].exists()
        });
        assert_eq!(origin.count(), fetches);
        damage(&open_objects(&proxy)[0]);

        assert!(!fetch(&proxy, &origin, "/1/5000").is_hit());
    }
}

#[test]
#[ignore = "needs Linux 5.12, and temporary files on a local disk"]
fn a_file_that_is_kept_open_gives_way_to_a_new_head_and_is_closed_when_idle() {
    let origin = Origin::new(|request| match request.header("if-none-match").as_str() {
        "" => fresh("body").with("ETag: \"a\"").with("X-Head: first"),
        _ => status(304).with("ETag: \"a\"").with("X-Head: second"),
    });
    let proxy = Proxy::with("cache.memory = 0");
    let is_read_with = |head: &str| {
        assert_eq!(proxy.get(origin.url("/")).header("x-head"), head);
        open_objects(&proxy).iter().any(|path| path.exists())
    };
    eventually("the file is kept open", || is_read_with("first"));

    proxy.get_with(origin.url("/"), "Cache-Control: max-age=0");

    eventually("the new file is kept open", || is_read_with("second"));
    eventually("it is closed", || open_objects(&proxy).is_empty());
    assert!(is_read_with("second"));
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_flipped_cut_or_deleted_file_is_fetched_again() {
    let origin = origin();
    let mut proxy = Proxy::with(SMALL_MEMORY);
    let paths = ["/1/100000", "/2/900000", "/3/900000/plain"];
    for path in paths {
        fetch(&proxy, &origin, path);
    }

    // Slices are named by their number, and every other file by sixteen hex digits.
    for (damage, name_length) in DAMAGES
        .iter()
        .flat_map(|damage| [(damage, 1), (damage, 16)])
    {
        proxy.restart();
        let victims = files_in(&proxy.data("cache"))
            .into_iter()
            .filter(|path| path.file_name().unwrap().len() == name_length);
        victims.for_each(|path| damage(&path));

        let before = origin.count();
        for path in paths {
            fetch(&proxy, &origin, path);
        }
        assert!(origin.count() >= before + 2);
    }
    proxy.restart();
    assert!(
        paths
            .iter()
            .all(|path| fetch(&proxy, &origin, path).is_hit())
    );
}

#[test]
fn a_shortage_of_descriptors_costs_no_stored_object() {
    let origin = origin();
    let mut proxy = Proxy::with(SMALL_MEMORY);
    let path = "/1/900000";
    fetch(&proxy, &origin, path);
    proxy.restart();
    // Both connections are made while they still can be.
    let mut client = proxy.connect();
    client
        .ask(&format!("GET {}", origin.url("/2/10")), "")
        .response();

    let short = proxy.without_descriptors(|| {
        client
            .ask(&format!("GET {}", origin.url(path)), "")
            .response()
    });

    assert!(short.body == body_of(path));
    assert!(short.header("cache-status").ends_with("detail=busy"));
    assert!(fetch(&proxy, &origin, path).is_hit());
    assert_eq!(proxy.metric("disk_damaged_total"), 0);
}

#[test]
fn a_shortage_of_descriptors_during_a_download_costs_no_slice() {
    // Far more than the sockets between can hold, so most is read during the shortage.
    const LENGTH: usize = 40_000_000;
    let body = noise(1, LENGTH);
    let served = body.clone();
    let origin = Origin::new(move |request| match request.target() {
        "/large" => file(request, &served, "a"),
        _ => ok(""),
    });
    let mut proxy = Proxy::with(SMALL_MEMORY);
    proxy.get(origin.url("/large"));
    proxy.restart();
    proxy.get(origin.url("/leaves-a-connection"));
    let mut client = proxy.connect();
    client
        .ask(&format!("GET {}", origin.url("/large")), "")
        .head();

    let received = proxy.without_descriptors(|| client.bytes(LENGTH));

    assert!(received == body);
    let asked = origin.count();
    assert!(asked > 2, "the shortage was never met");
    assert!(proxy.get(origin.url("/large")).body == body);
    assert_eq!(origin.count(), asked);
    assert_eq!(proxy.metric("disk_damaged_total"), 0);
}

#[test]
fn a_purged_object_whose_file_cannot_be_deleted_stays_purged_after_a_restart() {
    let origin = origin();
    let mut proxy = Proxy::start();
    let path = "/1/5000";
    fetch(&proxy, &origin, path);
    proxy.restart();
    let is_object = |file: &PathBuf| file.file_name().unwrap().len() == 16;
    let object = files_in(&proxy.data("cache"))
        .into_iter()
        .find(is_object)
        .unwrap();
    assert!(fetch(&proxy, &origin, path).is_hit());

    // A file in the place of its folder fails the deletion, for root too.
    let folder = object.parent().unwrap();
    fs::rename(folder, proxy.data("aside")).unwrap();
    fs::write(folder, "").unwrap();
    proxy.purge(&[&origin.url(path)]);
    proxy.kill();
    fs::remove_file(folder).unwrap();
    fs::rename(proxy.data("aside"), folder).unwrap();
    assert!(object.exists());
    proxy.resume();

    assert!(!fetch(&proxy, &origin, path).is_hit());
    // The new copy is not taken for the purged one.
    proxy.restart();
    assert!(fetch(&proxy, &origin, path).is_hit());
    assert!(!proxy.data("undeleted.json").exists());
}

#[test]
fn a_hundred_kills_during_fills_never_leave_wrong_bytes() {
    let origin = origin();
    let mut proxy = Proxy::with(SMALL_MEMORY);
    let mut random = fastrand::Rng::with_seed(5);
    for round in 0..100 {
        let paths = [
            format!("/{round}/1500000"),
            format!("/{round}/700000/plain"),
            format!("/{round}/90000"),
        ];
        let mut wires = paths.each_ref().map(|path| {
            let mut wire = proxy.connect();
            wire.ask(&format!("GET {}", origin.url(path)), "");
            wire
        });
        wires[0].bytes(random.usize(..1_500_000));
        proxy.kill();
        proxy.resume();

        for path in paths {
            fetch(&proxy, &origin, &path);
        }
    }
    proxy.purge(&["--all"]);
    proxy.restart();
    eventually("no file is left behind", || {
        bytes_in(&proxy.data("cache")) == 0
    });
}

#[test]
fn when_writes_fail_service_goes_on_from_memory() {
    let origin = origin();
    // A limit on file size fails writes part of the way through, as a full disk does, and holds for
    // root too.
    let full = Proxy::under("cache.memory = '8MiB'", "ulimit -f 16");
    let unusable = Proxy::under("cache.memory = '8MiB'", "mkdir data && touch data/cache");

    for proxy in [&full, &unusable] {
        for path in ["/1/100000", "/2/1000000"] {
            fetch(proxy, &origin, path);
            eventually("it is stored", || fetch(proxy, &origin, path).is_hit());
        }
        fetch(proxy, &origin, "/3/9000000");
    }
    full.await_message("cannot write to the disk cache");
    unusable.await_message("the disk tier is off");
    assert_eq!(origin.count(), 6);
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn a_disk_that_fills_up_or_turns_read_only_loses_no_request() {
    let origin = origin();
    let mut proxy = Proxy::with("cache.memory = '2MiB'");
    let folder = proxy.data("cache");
    let run = |program: &str, arguments: &[&str]| {
        std::process::Command::new(program)
            .args(arguments)
            .arg(&folder)
            .status()
            .unwrap()
    };
    proxy.stop();
    assert!(run("mount", &["-t", "tmpfs", "-o", "size=8m", "tmpfs"]).success());
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        proxy.resume();
        (0..40).for_each(|seed| _ = fetch(&proxy, &origin, &format!("/{seed}/900000")));
        fetch(&proxy, &origin, "/0/20000000");
        assert!(bytes_in(&folder) < 7_700_000);

        eventually("no file is being written", || {
            run("mount", &["-o", "remount,ro"]).success()
        });
        for path in ["/50/900000", "/51/1000"] {
            fetch(&proxy, &origin, path);
        }
        assert!(fetch(&proxy, &origin, "/51/1000").is_hit());
    }));
    proxy.kill();
    run("umount", &[]);
    outcome.unwrap();
}

#[test]
fn a_cache_of_a_newer_format_is_left_untouched() {
    let origin = origin();
    let proxy = Proxy::under(
        "",
        "mkdir -p data/cache/tmp && touch data/cache/format-3 data/cache/tmp/theirs",
    );

    fetch(&proxy, &origin, "/1/1000");

    assert!(fetch(&proxy, &origin, "/1/1000").is_hit());
    proxy.await_message("has format 3, and this release reads format 2");
    let mut files = files_in(&proxy.data("cache"));
    files.sort();
    assert_eq!(
        files,
        ["cache/format-3", "cache/tmp/theirs"].map(|name| proxy.data(name))
    );
    assert_eq!(bytes_in(&proxy.data("cache")), 0);
}

#[test]
fn a_cache_of_format_1_opens_whole_and_so_does_one_whose_migration_was_cut_off() {
    for left_by_a_kill in ["true", "touch data/cache/format-2"] {
        let mut proxy = with_fixture("cache-1.tar.gz", left_by_a_kill);
        for _ in 0..2 {
            let small = proxy.get_with("http://fixture.test/small?a=1", "Accept-Language: en");
            assert_eq!((&*small.text(), &*small.header("etag")), ("en", "\"s\""));
            assert!(small.fields.iter().any(|(name, _)| name == "x-odd-CASE"));
            for path in ["/tagged", "/plain"] {
                assert!(
                    proxy.get(format!("http://fixture.test{path}")).body
                        == b"0123456789".repeat(30_000)
                );
            }
            assert!(
                proxy.data("cache/format-2").exists() && !proxy.data("cache/format-1").exists()
            );
            proxy.kill();
            proxy.resume();
        }
    }
}

#[test]
fn a_cache_of_format_2_opens_whole() {
    let proxy = with_fixture("cache-2.tar.gz", "true");
    let whole = b"0123456789".repeat(60_000);

    for span in [5..15, 262_000..530_000] {
        let range = format!("Range: bytes={}-{}", span.start, span.end - 1);
        assert!(proxy.get_with("http://fixture.test/parts", &range).body == whole[span]);
    }
    assert_eq!(proxy.get("http://fixture.test/parts").status(), 504);
    assert_eq!(
        proxy.get("http://fixture.test/text").text(),
        "text ".repeat(100)
    );
}

fn with_fixture(name: &str, then: &str) -> Proxy {
    let fixture = format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"));
    let setup =
        format!("[ -d data ] || {{ mkdir data && tar -xzf '{fixture}' -C data && {then}; }}");
    Proxy::under("cache.offline = true", &setup)
}
