//! Text crosses the link compressed and once, and every client gets bytes that it can use.

use std::io::Write;
use std::sync::LazyLock;

use crate::support::*;

const BROWSER: &str = "Accept-Encoding: gzip, deflate, br, zstd";
static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let lines = (0..200_000).map(|line| format!("Package: lib{}\n", line * 7919 % 10_007));
    lines.collect::<String>().into()
});
static PACKED: LazyLock<Vec<u8>> = LazyLock::new(|| gzip(&TEXT));

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Sends `packed` to whoever accepts gzip, and like nginx not to a request with Via.
fn negotiating(fields: &'static str, packed: Vec<u8>) -> Origin {
    Origin::new(move |request| {
        let reply = if request.header("accept-encoding").contains("gzip")
            && request.header("via").is_empty()
        {
            file(request, &packed, "packed").with("Content-Encoding: gzip")
        } else {
            file(request, &TEXT, "plain")
        };
        reply.with("Vary: Accept-Encoding").with(fields)
    })
}

fn text_origin() -> Origin {
    negotiating("Content-Type: text/plain", PACKED.clone())
}

#[track_caller]
fn assert_plain(response: &Message) {
    assert_eq!(response.header("content-encoding"), "");
    assert!(response.is_whole && response.body == *TEXT);
}

#[test]
fn one_compressed_copy_serves_all_clients_in_any_order_and_after_a_restart() {
    let clients = [
        "",
        BROWSER,
        "Accept-Encoding: identity",
        "Accept-Encoding: gzip",
    ];
    for first in 0..2 {
        let origin = text_origin();
        let mut proxy = Proxy::start();
        for _ in 0..2 {
            for fields in clients.iter().cycle().skip(first).take(4) {
                let response = proxy.get_with(origin.url("/"), fields);
                if fields.contains("gzip") {
                    assert!(response.body == *PACKED && response.header("etag") == "\"packed\"");
                } else {
                    assert_plain(&response);
                    assert_eq!(response.header("etag"), "W/\"packed\"");
                }
            }
            proxy.restart();
        }
        assert_eq!((origin.count(), origin.bytes_sent()), (1, PACKED.len()));
    }
}

#[test]
fn a_browsers_better_coding_is_kept_and_decoded_for_others() {
    let packed = zstd::encode_all(&TEXT[..], 1).unwrap();
    let origin = Origin::replying([fresh(&packed)
        .with("Content-Encoding: zstd | Content-Type: text/css | Vary: Accept-Encoding")]);
    let proxy = Proxy::start();

    assert!(proxy.get_with(origin.url("/"), BROWSER).body == packed);
    assert_plain(&proxy.get_with(origin.url("/"), "Accept-Encoding: gzip"));
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_decoded_copy_revalidates_and_a_range_or_a_head_is_of_the_plain_bytes() {
    let origin = text_origin();
    let proxy = Proxy::start();
    proxy.get(origin.url("/"));

    let current = proxy.get_with(origin.url("/"), "If-None-Match: W/\"packed\"");
    assert_eq!(
        (current.status(), &*current.header("etag")),
        (304, "W/\"packed\"")
    );
    assert_plain(&proxy.get_with(origin.url("/"), "Cache-Control: no-cache"));
    assert_eq!(origin.bytes_sent(), PACKED.len());

    let head = proxy
        .connect()
        .ask(&format!("HEAD {}", origin.url("/")), "")
        .head();
    assert_eq!(head.header("content-length"), TEXT.len().to_string());
    assert_eq!(
        proxy.get_with(origin.url("/"), "Range: bytes=9-19").body,
        TEXT[9..20]
    );
    assert_plain(&proxy.get_with(origin.url("/"), "Range: bytes=9- | If-Range: W/\"packed\""));
}

#[test]
fn what_is_not_stored_is_compressed_on_the_link_too() {
    let origin = negotiating(
        "Content-Type: application/json | Cache-Control: private",
        PACKED.clone(),
    );

    assert_plain(&Proxy::start().get(origin.url("/")));
    assert_eq!(origin.bytes_sent(), PACKED.len());
}

#[test]
fn the_request_is_left_as_it_is_where_decoding_is_not_allowed() {
    for (config, path, fields) in [
        ("cache.compress = false", "/", ""),
        ("", "/", "Cache-Control: no-transform"),
        ("", "/", "Authorization: AWS4-HMAC-SHA256 x"),
        ("", "/a.tar.gz", ""),
        ("", "/get?file=a.csv.gz", ""),
    ] {
        let origin = text_origin();
        let proxy = Proxy::with(config);
        proxy.get_with(origin.url(path), BROWSER);

        assert_plain(&proxy.get_with(origin.url(path), fields));
        assert_eq!(origin.requests()[1].header("accept-encoding"), "");
    }
}

#[test]
fn a_feed_or_a_link_that_may_work_once_is_not_asked_for_in_a_coding() {
    let origin = Origin::replying([ok("line")]);
    let proxy = Proxy::start();

    proxy.get(origin.url("/pods?watch=1"));
    proxy.get_with(origin.url("/a"), "Accept: text/event-stream");
    proxy.get(origin.url("/once?token=a"));
    proxy.get(origin.url("/catalog"));

    let asked: Vec<_> = origin
        .requests()
        .iter()
        .map(|request| request.header("accept-encoding"))
        .collect();
    assert_eq!(asked, ["", "", "", "gzip"]);
}

#[test]
fn an_answer_that_cannot_be_decoded_is_followed_by_the_clients_own_request() {
    for (fields, packed) in [
        (
            "Content-Type: text/plain | Cache-Control: no-transform",
            PACKED.clone(),
        ),
        ("Content-Type: application/octet-stream", PACKED.clone()),
        ("Content-Type: text/plain", b"not gzip at all".to_vec()),
    ] {
        let origin = negotiating(fields, packed);
        let proxy = Proxy::start();

        for _ in 0..3 {
            assert_plain(&proxy.get(origin.url("/")));
        }
        let asked_for_gzip = |request: &&Message| request.header("accept-encoding") == "gzip";
        assert_eq!(
            origin.requests().iter().filter(asked_for_gzip).count(),
            1,
            "{fields}"
        );
        assert!(proxy.get(origin.url("/")).is_hit(), "{fields}");
    }
}

#[test]
fn an_archive_that_is_marked_as_coded_arrives_as_it_is() {
    for (path, kind) in [("/a.tgz", "text/plain"), ("/download", "application/gzip")] {
        let origin = Origin::replying([
            fresh(&*PACKED).with(&format!("Content-Encoding: gzip | Content-Type: {kind}"))
        ]);
        let proxy = Proxy::start();

        for fields in ["", BROWSER, ""] {
            assert!(proxy.get_with(origin.url(path), fields).body == *PACKED);
        }
    }
}

#[test]
fn a_bomb_breaks_off_and_the_next_try_is_plain() {
    let origin = negotiating("Content-Type: text/plain", {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::best());
        encoder.write_all(&vec![0; 8 << 20]).unwrap();
        encoder.finish().unwrap().repeat(100)
    });
    let proxy = Proxy::start();

    let response = proxy.get(origin.url("/"));

    assert!(!response.is_whole && response.body.len() < 400 << 20);
    assert_plain(&proxy.get(origin.url("/")));
}

#[test]
fn a_compressed_download_is_resumed_in_its_own_coding() {
    let origin = Origin::new(|request| {
        assert_eq!(request.header("accept-encoding"), "gzip");
        let reply = file(request, &PACKED, "a")
            .with("Content-Encoding: gzip | Content-Type: text/plain | Vary: Accept-Encoding");
        if request.header("range").is_empty() {
            reply.cut_after(5000)
        } else {
            reply
        }
    });

    assert_plain(&Proxy::start().get(origin.url("/")));
    assert_eq!(origin.bytes_sent(), PACKED.len());
}

#[test]
fn what_is_compressed_as_it_is_sent_is_finished_from_the_plain_file_if_that_is_the_same() {
    let mut changed = TEXT.clone();
    changed
        .iter_mut()
        .step_by(1000)
        .for_each(|byte| *byte = b'#');
    for plain in [TEXT.clone(), changed] {
        let is_same = plain == *TEXT;
        let gate = Gate::default();
        let held_back = gate.clone();
        let origin = Origin::new(move |request| {
            match &*request.header("accept-encoding") {
            "gzip" => fresh(&*PACKED)
                .with("Content-Encoding: gzip | Content-Type: text/plain | Vary: Accept-Encoding | ETag: W/\"a\"")
                .chunked()
                .pausing_at(PACKED.len() / 2, &held_back)
                .cut_after(PACKED.len() / 2 + 1),
            _ => file(request, &plain, "a"),
        }
        });
        let proxy = Proxy::start();
        let mut wire = proxy.connect();
        let mut response = wire.ask(&format!("GET {}", origin.url("/")), "").head();

        gate.open();
        wire.read_body(&mut response, true);

        assert!(response.is_whole == is_same && TEXT.starts_with(&response.body));
        assert_eq!(response.body.len() == TEXT.len(), is_same);
        assert!(origin.bytes_sent() < PACKED.len() + TEXT.len() * 2 / 3);
    }
}

#[test]
fn a_body_that_fails_to_decode_at_its_end_still_arrives_whole() {
    let origin = negotiating(
        "Content-Type: text/plain",
        PACKED[..PACKED.len() - 8].to_vec(),
    );

    assert_plain(&Proxy::start().get(origin.url("/")));
}

#[test]
fn an_origin_that_compresses_everything_is_asked_twice_for_one_file_of_a_kind_at_most() {
    for (fields, requests) in [
        ("Content-Type: application/octet-stream", 4),
        (
            "Content-Type: application/octet-stream | Cache-Control: no-store",
            3,
        ),
        ("Content-Type: application/pdf", 3),
    ] {
        let origin = negotiating(fields, PACKED.clone());
        let proxy = Proxy::start();

        for name in ["/a.bin", "/b.bin", "/c.bin"] {
            assert_plain(&proxy.get(origin.url(name)));
        }
        assert_eq!(origin.count(), requests, "{fields}");
    }
}

#[test]
fn a_coding_that_was_negotiated_without_vary_goes_only_to_those_who_can_take_it() {
    for kind in ["text/plain", "application/pdf", "application/octet-stream"] {
        // As nginx does by default.
        let origin = Origin::new(move |request| {
            let reply = match request.header("accept-encoding").contains("gzip") {
                true => fresh(&*PACKED).with("Content-Encoding: gzip | ETag: W/\"a\""),
                false => file(request, &TEXT, "a"),
            };
            reply.with(&format!("Content-Type: {kind}"))
        });
        let proxy = Proxy::start();
        let get = |path, fields| {
            proxy.get_with(origin.url(path), BROWSER);
            proxy.get_with(origin.url(path), fields)
        };

        assert!(
            get("/1", "Range: bytes=5000-").body == TEXT[5000..],
            "{kind}"
        );
        assert_plain(&get("/2", "Cache-Control: no-transform"));
        assert_plain(&get("/3", ""));
    }
}

#[test]
fn a_file_that_is_kept_compressed_arrives_as_it_is_so_that_it_can_be_resumed() {
    for first in ["", BROWSER] {
        let origin = Origin::new(|request| {
            file(request, &PACKED, "a").with("Content-Encoding: gzip | Content-Type: text/csv")
        });
        let proxy = Proxy::start();

        for fields in [first, ""] {
            assert!(proxy.get_with(origin.url("/a.csv"), fields).body == *PACKED);
        }
        let rest = proxy.get_with(origin.url("/a.csv"), "Range: bytes=5000-");
        assert!(rest.body == PACKED[5000..]);
    }
}
