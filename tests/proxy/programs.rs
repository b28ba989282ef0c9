//! Real programs browse through the proxy: plainly, through a tunnel, and intercepted.

use std::path::Path;

use crate::support::program::*;
use crate::support::tls::*;
use crate::support::*;

const PAGE: &str = "<!doctype html><link rel=icon href=data:,><link rel=stylesheet href=/a.css>\
                    <script type=module src=/b.js></script><body>";
const SCRIPT: &str = "document.body.append('colour ' + getComputedStyle(document.body).color)";
/// In the page only once both of its parts have had their effect.
const RENDERED: &str = "colour rgb(1, 2, 3)";

fn site() -> Site {
    let origin = Origin::new(|request| match request.target() {
        "/a.css" => {
            fresh("body { color: #010203 }").with("Content-Type: text/css | Vary: Accept-Encoding")
        }
        "/b.js" => fresh(SCRIPT).with("Content-Type: text/javascript | Vary: Origin"),
        _ => fresh(PAGE).with("Content-Type: text/html"),
    });
    Site::offering(&[HTTP2, HTTP1], origin)
}

fn plain_url(site: &Site) -> String {
    format!("http://site.test:{}/", site.origin.address.port())
}

/// The page as Chromium renders it, starting from an empty profile.
fn chromium(proxy: &Proxy, url: &str, trusted: &Path) -> String {
    let home = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(home.path().join(".pki/nssdb")).unwrap();
    let certutil = |arguments: &str| {
        let mut command = program("certutil", home.path());
        command
            .args(["-d", "sql:.pki/nssdb"])
            .args(arguments.split(' '));
        command
    };
    output(&mut certutil("-N --empty-password"));
    output(certutil("-A -n trusted -t C,, -i").arg(trusted));

    let mut browser = program("chromium", home.path());
    browser.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--user-data-dir=profile",
    ]);
    browser.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]);
    browser.args(
        rustix::process::geteuid()
            .is_root()
            .then_some("--no-sandbox"),
    );
    browser.arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1");
    output(
        browser
            .arg(format!("--proxy-server={}", proxy.address))
            .args(["--dump-dom", url]),
    )
}

/// The response's head and body.
fn curl(proxy: &Proxy, url: &str, trusted: &Path, options: &[&str]) -> String {
    let mut curl = program("curl", &proxy.data(""));
    curl.args([
        "--silent",
        "--show-error",
        "--fail",
        "--include",
        "--suppress-connect-headers",
    ])
    .args(options);
    output(
        curl.arg("--proxy")
            .arg(proxy.address.to_string())
            .arg("--cacert")
            .arg(trusted)
            .arg(url),
    )
}

fn await_hits(proxy: &Proxy, count: u64) {
    eventually("the hits are counted", || proxy.stats()["hits"] == count);
}

#[test]
#[ignore = "needs curl"]
fn curl_misses_then_hits_over_http_and_tunnels_https() {
    let site = site();
    let proxy = Proxy::with(&site.settings());
    let trusted = site.ca.certificate_file();

    assert!(curl(&proxy, &plain_url(&site), &trusted, &[]).contains("fwd=uri-miss"));
    assert!(curl(&proxy, &plain_url(&site), &trusted, &[]).contains("forecache; hit"));
    let tunnelled = curl(&proxy, &site.url("/"), &trusted, &[]);
    assert!(tunnelled.ends_with(PAGE) && !tunnelled.contains("forecache"));
}

#[test]
#[ignore = "needs curl"]
fn curl_gets_hits_over_intercepted_https() {
    let site = site();
    let proxy = site.intercepted("");
    let get = |options| curl(&proxy, &site.url("/"), &proxy.data("ca/ca.pem"), options);
    get(&[]);

    for (options, version) in [
        (&["--http2"][..], "HTTP/2 200"),
        (&["--http1.1", "--tls-max", "1.2"], "HTTP/1.1 200"),
    ] {
        let response = get(options);
        assert!(
            response.starts_with(version) && response.contains("; hit") && response.ends_with(PAGE),
            "{response}"
        );
    }
}

#[test]
#[ignore = "needs chromium and certutil"]
fn chromium_misses_then_hits_over_http_and_tunnels_https() {
    let site = site();
    let proxy = Proxy::with(&site.settings());
    let trusted = site.ca.certificate_file();

    (0..2).for_each(|_| assert!(chromium(&proxy, &plain_url(&site), &trusted).contains(RENDERED)));
    await_hits(&proxy, 3);
    assert_eq!(site.origin.count(), 3);

    assert!(chromium(&proxy, &site.url("/"), &trusted).contains(RENDERED));
    assert_eq!(
        site.origin
            .requests()
            .iter()
            .filter(|request| request.header("cdn-loop").is_empty())
            .count(),
        3
    );
}

#[test]
#[ignore = "needs chromium and certutil"]
fn chromium_gets_hits_over_intercepted_https_from_a_constrained_ca() {
    let site = site();
    let proxy = site.intercepted("https.name_constraints = ['site.test']");

    (0..2).for_each(|_| {
        assert!(chromium(&proxy, &site.url("/"), &proxy.data("ca/ca.pem")).contains(RENDERED))
    });

    await_hits(&proxy, 3);
    assert_eq!(site.origin.count(), 3);
}

#[test]
#[ignore = "needs python3 with pip"]
fn pip_gets_hits_over_intercepted_https() {
    const WHEEL: &str = "demo-1.0-py3-none-any.whl";
    let home = tempfile::tempdir().unwrap();
    let python = |arguments: &str| {
        let mut command = program("python3", home.path());
        command
            .args(arguments.split(' '))
            .env("PIP_CONFIG_FILE", "/dev/null");
        command
    };
    let about = home.path().join("demo-1.0.dist-info");
    std::fs::create_dir(&about).unwrap();
    std::fs::write(
        about.join("METADATA"),
        "Metadata-Version: 2.1\nName: demo\nVersion: 1.0\n",
    )
    .unwrap();
    std::fs::write(
        about.join("WHEEL"),
        "Wheel-Version: 1.0\nTag: py3-none-any\n",
    )
    .unwrap();
    output(&mut python(&format!(
        "-m zipfile -c {WHEEL} demo-1.0.dist-info"
    )));
    let wheel = std::fs::read(home.path().join(WHEEL)).unwrap();
    let served = wheel.clone();
    let site = Site::new(Origin::new(move |request| match request.target() {
        "/simple/demo/" => ok(format!("<!doctype html><a href='/{WHEEL}'>{WHEEL}</a>"))
            .with("Content-Type: text/html"),
        _ => fresh(&served),
    }));
    let proxy = site.intercepted("");

    for folder in ["first", "second"] {
        let mut pip =
            python("-m pip download demo --no-cache-dir --disable-pip-version-check --retries 0");
        pip.args([
            "--dest",
            folder,
            "--index-url",
            &site.url("/simple"),
            "--cert",
        ])
        .arg(proxy.data("ca/ca.pem"));
        output(pip.arg("--proxy").arg(format!("http://{}", proxy.address)));
        assert_eq!(
            std::fs::read(home.path().join(folder).join(WHEEL)).unwrap(),
            wheel
        );
    }

    await_hits(&proxy, 1);
    assert_eq!(
        site.origin
            .requests()
            .iter()
            .filter(|request| request.target().ends_with(WHEEL))
            .count(),
        1
    );
}

#[test]
#[ignore = "needs python3"]
fn python_verifying_strictly_gets_hits_for_a_name_and_an_address() {
    const FETCH: &str = "import ssl, sys, urllib.request
context = ssl.create_default_context(cafile='ca/ca.pem')
context.verify_flags |= ssl.VERIFY_X509_STRICT
for _ in range(2):
    with urllib.request.urlopen(sys.argv[1], context=context) as response:
        response.read()
        print(response.headers['Cache-Status'])";
    let site = site();
    let proxy = site.intercepted("");

    for host in ["site.test", "127.0.0.1"] {
        let mut python = program("python3", &proxy.data(""));
        python.env("https_proxy", format!("http://{}", proxy.address));
        let printed = output(python.args(["-c", FETCH, &format!("https://{}/", site.at(host))]));
        assert_eq!(printed, "forecache; fwd=uri-miss; stored\nforecache; hit\n");
    }
}
