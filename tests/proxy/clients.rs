//! Real package managers and tools, against local repositories.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

/// A folder served as a plain web server would: with Last-Modified, and no word on lifetimes.
struct Repository {
    home: TempDir,
    origin: Origin,
}

impl Repository {
    /// `script` fills the folder `www`.
    fn made_by(script: &str) -> Self {
        let home = tempfile::tempdir().unwrap();
        shell(home.path(), &format!("mkdir www; {script}"), &[]);
        let root = home.path().join("www");
        let origin = Origin::new(move |request| {
            let path = request.target().split('?').next().unwrap();
            let (name, media_type) = if path.ends_with('/') {
                ("index.html", "text/html")
            } else {
                ("", "application/octet-stream")
            };
            let reply = match std::fs::read(root.join(format!(".{path}{name}"))) {
                Err(_) => return status(404),
                Ok(_) if request.header("if-modified-since") == OLD_DATE => status(304),
                Ok(bytes) => ok(bytes),
            };
            reply.with(&format!(
                "Last-Modified: {OLD_DATE} | Content-Type: {media_type}"
            ))
        });
        Self { home, origin }
    }

    /// Runs a client in an empty folder, with the repository's address in `$URL`.
    fn client(&self, proxy: &Proxy, script: &str) {
        let folder = tempfile::tempdir_in(self.home.path()).unwrap();
        shell(
            folder.path(),
            script,
            &[
                ("http_proxy", format!("http://{}", proxy.address)),
                ("URL", self.origin.url("")),
            ],
        );
    }

    /// The same client twice, with a restart between. The package must cross the link only once.
    fn assert_second_download_is_free(&self, script: &str, package_ending: &str) {
        let mut proxy = Proxy::start();
        self.client(&proxy, script);
        let sent = self.origin.bytes_sent();
        proxy.restart();
        self.client(&proxy, script);

        assert!(sent > 1_000_000);
        assert_eq!(self.origin.bytes_sent(), sent);
        assert_eq!(
            self.origin
                .requests()
                .iter()
                .filter(|request| request.target().ends_with(package_ending))
                .count(),
            1
        );
    }
}

/// With none of this machine's own settings for proxies and package indexes.
fn shell(folder: &Path, script: &str, variables: &[(&str, String)]) {
    let mut command = Command::new("sh");
    command
        .args(["-ec", script])
        .current_dir(folder)
        .env_clear()
        .env("HOME", folder)
        .env("PATH", "/usr/bin:/bin");
    let output = command.envs(variables.iter().cloned()).output().unwrap();
    assert!(
        output.status.success(),
        "{}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
#[ignore = "needs apt-get and dpkg-dev"]
fn apt_takes_no_package_bytes_from_the_origin_the_second_time() {
    let repository = Repository::made_by(
        r#"mkdir -p p/DEBIAN www/pool www/dists/s/main/binary-all; chmod 755 p/DEBIAN; head -c 2000000 /dev/urandom > p/data
        printf 'Package: hello\nVersion: 1\nArchitecture: all\nMaintainer: x <x@example.com>\nDescription: x\n' > p/DEBIAN/control
        dpkg-deb -Znone --build p www/pool/hello_1_all.deb
        cd www; dpkg-scanpackages pool > dists/s/main/binary-all/Packages; cd dists/s; index=main/binary-all/Packages
        printf 'Suite: s\nDate: Wed, 01 Jan 2020 00:00:00 UTC\nArchitectures: all\nComponents: main\nSHA256:\n %s %s %s\n' \
            $(sha256sum < $index | cut -c1-64) $(wc -c < $index) $index > Release"#,
    );
    let script = r#"mkdir -p var/lib/apt/lists/partial var/cache/apt/archives/partial etc/apt/preferences.d; touch status
        echo "deb [trusted=yes arch=all] $URL s main" > etc/apt/sources.list
        echo "Dir \"$PWD\"; Dir::State::status \"$PWD/status\"; APT::Sandbox::User \"$(id -un)\";" > apt.conf
        export APT_CONFIG=$PWD/apt.conf; apt-get update; apt-get download hello; cmp hello_1_all.deb ../www/pool/hello_1_all.deb"#;

    repository.assert_second_download_is_free(script, ".deb");
    assert_eq!(
        repository
            .origin
            .requests()
            .iter()
            .filter(|request| request.target().ends_with("/Release"))
            .count(),
        2
    );
}

#[test]
#[ignore = "needs pip"]
fn pip_takes_no_package_bytes_from_the_origin_the_second_time() {
    let repository = Repository::made_by(
        r#"mkdir -p www/simple/hello www/packages hello-1.dist-info; head -c 2000000 /dev/urandom > data
        printf 'Metadata-Version: 2.1\nName: hello\nVersion: 1\n' > hello-1.dist-info/METADATA
        printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n' > hello-1.dist-info/WHEEL
        wheel=packages/hello-1-py3-none-any.whl; python3 -m zipfile -c www/$wheel data hello-1.dist-info
        echo "<!DOCTYPE html><a href='/$wheel#sha256=$(sha256sum < www/$wheel | cut -c1-64)'>hello</a>" > www/simple/hello/index.html"#,
    );
    let script = "PIP_CONFIG_FILE=/dev/null python3 -m pip download --disable-pip-version-check --index-url $URL/simple hello";

    repository.assert_second_download_is_free(script, ".whl");
}

#[test]
#[ignore = "needs git"]
fn git_clones_and_pushes() {
    let home = tempfile::tempdir().unwrap();
    shell(
        home.path(),
        "git init -q --bare -b main r.git; git -C r.git config http.receivepack true",
        &[],
    );
    let root = home.path().to_owned();
    let origin = Origin::new(move |request| {
        let (path, query) = request
            .target()
            .split_once('?')
            .unwrap_or((request.target(), ""));
        std::fs::write(root.join("input"), &request.body).unwrap();
        let cgi = [
            ("REQUEST_METHOD", request.method()),
            ("PATH_INFO", path),
            ("QUERY_STRING", query),
            ("GIT_HTTP_EXPORT_ALL", "1"),
        ];
        let mut backend = Command::new("git");
        backend
            .arg("http-backend")
            .envs(cgi)
            .env("GIT_PROJECT_ROOT", &root)
            .env("CONTENT_TYPE", request.header("content-type"));
        let output = backend
            .stdin(std::fs::File::open(root.join("input")).unwrap())
            .output()
            .unwrap();
        raw([b"HTTP/1.1 200 OK\r\n".as_slice(), &output.stdout].concat())
    });
    let proxy = Proxy::start();

    let script = "git init -q -b main a; head -c 3000000 /dev/urandom > a/data; git -C a add data
        git -C a -c user.name=x -c user.email=x@example.com commit -qm x; git -C a push -q $URL main
        git clone -q $URL b; cmp a/data b/data";
    shell(
        home.path(),
        script,
        &[
            ("http_proxy", format!("http://{}", proxy.address)),
            ("URL", origin.url("/r.git")),
        ],
    );

    assert!(
        origin
            .requests()
            .iter()
            .any(|request| request.header("transfer-encoding") == "chunked")
    );
    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.header("cdn-loop").contains("forecache"))
    );
}

#[test]
#[ignore = "needs curl"]
fn curl_downloads_and_resumes() {
    let repository = Repository::made_by("head -c 3000000 /dev/urandom > www/file");
    let script = "curl -fsS --http2 -o whole $URL/file; head -c 1234567 whole > part; curl -fsS -C - -o part $URL/file
        cmp whole ../www/file; cmp part whole";

    repository.assert_second_download_is_free(script, "/file");
}
