//! Nothing that an origin has meant for one user reaches another.

use crate::support::*;

/// It remembers who has signed in on each connection, whatever the scheme, and says who that is.
fn origin_that_signs_in_connections() -> Origin {
    Origin::speaking(|mut wire| {
        let mut user = "nobody".to_owned();
        while let request = wire.head()
            && request.is_whole
        {
            if let Some((_, name)) = request.header("authorization").split_once(' ') {
                user = name.to_owned();
            }
            wire.send(format!(
                "HTTP/1.1 200 OK\r\nCache-Control: max-age=99\r\nContent-Length: {}\r\n\r\n{user}",
                user.len()
            ));
        }
    })
}

#[test]
fn a_connection_that_has_carried_credentials_is_never_lent() {
    for (scheme, stays_signed_in) in [
        ("Kerberos", true),
        ("nego2", true),
        ("Homemade", true),
        ("Basic", false),
    ] {
        let origin = origin_that_signs_in_connections();
        let proxy = Proxy::start();
        let get = |path| format!("GET {}", origin.url(path));

        let mut alice = proxy.connect();
        alice
            .ask(&get("/1"), &format!("Authorization: {scheme} alice"))
            .response();

        assert_eq!(proxy.get(origin.url("/2")).text(), "nobody", "{scheme}");
        let again = alice.ask(&get("/3"), "").response();
        assert_eq!(again.text() == "alice", stays_signed_in, "{scheme}");
        assert_eq!(proxy.get(origin.url("/3")).text(), "nobody", "{scheme}");
    }
}

#[test]
fn behind_a_load_balancer_a_signed_in_connection_is_the_forwarded_clients() {
    let origin = origin_that_signs_in_connections();
    let proxy = Proxy::with(
        "access = { forwarded_for_from = ['127.0.0.1'], allow_destinations = ['127.0.0.1'] }",
    );
    let mut balancer = proxy.connect();
    let mut ask = |path, fields| {
        balancer
            .ask(&format!("GET {}", origin.url(path)), fields)
            .response()
    };

    ask(
        "/1",
        "X-Forwarded-For: 10.0.0.1 | Authorization: NTLM alice",
    );

    assert_eq!(ask("/2", "X-Forwarded-For: 10.0.0.2").text(), "nobody");
    assert!(ask("/2", "X-Forwarded-For: 10.0.0.2").is_hit());
    assert_eq!(ask("/2", "X-Forwarded-For: 10.0.0.1").text(), "alice");
}

#[test]
fn signing_in_to_one_site_leaves_the_others_cached() {
    let intranet = origin_that_signs_in_connections();
    let other = Origin::replying([fresh("x")]);
    let proxy = Proxy::start();
    proxy.get(other.url("/"));

    let mut wire = proxy.connect();
    wire.ask(
        &format!("GET {}", intranet.url("/")),
        "Authorization: NTLM alice",
    )
    .response();

    assert!(
        wire.ask(&format!("GET {}", other.url("/")), "")
            .response()
            .is_hit()
    );
}

#[test]
fn files_that_differ_by_user_and_not_by_date_stay_apart() {
    for (path, fields) in [
        ("/get?doc=payslip", ""),
        ("/payslip.pdf", ""),
        ("/payslip.pdf", "Cache-Control: no-cache"),
        (
            "/logo.png",
            "Content-Type: image/png | Content-Disposition: attachment",
        ),
        (
            "/payslip.pdf",
            "Cache-Control: max-age=0, stale-while-revalidate=60",
        ),
        ("/tagged.pdf", ""),
    ] {
        // It goes by the date alone, whatever else it is sent.
        let origin = Origin::new(move |request| {
            let user = request.header("cookie");
            let reply = match &*request.header("if-modified-since") {
                "" if path == "/tagged.pdf" => ok(&user).etag(&user),
                "" => ok(&user),
                _ => status(304),
            };
            reply
                .with(&format!("Last-Modified: {OLD_DATE}"))
                .with(fields)
        });
        let proxy = Proxy::start();

        for user in ["u=alice", "u=bob", "", "u=alice"]
            .into_iter()
            .take(if path.contains('?') { 4 } else { 3 })
        {
            let cookie = if user.is_empty() {
                String::new()
            } else {
                format!("Cookie: {user}")
            };
            assert_eq!(
                proxy.get_with(origin.url(path), &cookie).text(),
                user,
                "{path} {fields}"
            );
        }
    }
}

#[test]
fn a_download_with_cookies_is_still_saved_where_its_tag_shows_that_it_is_the_same() {
    let origin = Origin::new(|request| match &*request.header("if-none-match") {
        "\"a\"" => status(304).etag("a"),
        _ => ok("installer")
            .etag("a")
            .with(&format!("Last-Modified: {OLD_DATE}")),
    });
    let proxy = Proxy::start();

    for user in ["alice", "bob"] {
        let response = proxy.get_with(origin.url("/setup.exe"), &format!("Cookie: u={user}"));
        assert_eq!(response.text(), "installer");
    }

    assert_eq!(
        (origin.count(), origin.bytes_sent()),
        (2, "installer".len())
    );
}

#[test]
fn a_date_does_not_join_one_users_slices_to_a_shared_file() {
    let shared = noise(1, 900_000);
    let own = noise(2, 900_000);
    let files = [shared.clone(), own.clone()];
    let origin = Origin::new(move |request| {
        let bytes = &files[usize::from(!request.header("cookie").is_empty())];
        dated_part(request, bytes)
    });
    let proxy = Proxy::start();
    let url = origin.url("/report.pdf");
    proxy.get_with(&url, "Range: bytes=0-9");

    assert!(proxy.get_with(&url, "Cookie: u=alice").body == own);
    assert!(proxy.get(&url).body == shared);
}

/// With a date for its only validator.
fn dated_part(request: &Message, bytes: &[u8]) -> Reply {
    let range = request.header("range");
    let span = range
        .strip_prefix("bytes=")
        .and_then(|span| span.split_once('-'));
    let reply = match span {
        Some((first, last)) => {
            let first: usize = first.parse().unwrap();
            let last = last.parse().unwrap_or(usize::MAX).min(bytes.len() - 1);
            status(206).body(&bytes[first..=last]).with(&format!(
                "Content-Range: bytes {first}-{last}/{}",
                bytes.len()
            ))
        }
        None => ok(bytes),
    };
    reply.with(&format!(
        "Last-Modified: {OLD_DATE} | Content-Type: application/pdf"
    ))
}

/// In hexadecimal it is 6553f100 seconds.
const MODIFIED: &str = "Last-Modified: Tue, 14 Nov 2023 22:13:20 GMT";

#[test]
fn credentials_in_an_apis_own_field_get_no_guessed_lifetime() {
    for (name, is_personal) in [
        ("x-authtoken", true),
        ("accesstoken", true),
        ("sessionid", true),
        ("x-password", true),
        ("x-jwt-assertion", true),
        ("x-forwarded-user", true),
        ("x-amz-user-agent", false),
        ("sec-fetch-user", false),
    ] {
        let origin = Origin::new(move |request| ok(request.header(name)).with(MODIFIED));
        let proxy = Proxy::start();
        proxy.get_with(origin.url("/me"), &format!("{name}: ann"));

        let bobs = proxy.get_with(origin.url("/me"), &format!("{name}: bob"));

        assert_eq!(bobs.text() == "bob", is_personal, "{name}");
    }
}

#[test]
fn a_tag_of_size_and_date_alone_does_not_show_two_users_files_to_be_the_same() {
    for tag in ["6553f100-8", "8-60a24181e4000", "8-18bcfe56800"] {
        let origin = Origin::new(move |request| match &*request.header("if-none-match") {
            "" => ok(request.header("cookie")).etag(tag).with(MODIFIED),
            _ => status(304).etag(tag),
        });
        let proxy = Proxy::start();
        proxy.get_with(origin.url("/payslip.pdf"), "Cookie: user=ann");

        let bobs = proxy.get_with(origin.url("/payslip.pdf"), "Cookie: user=bob");

        assert_eq!(bobs.text(), "user=bob", "{tag}");
    }
}
