//! Many passwords at once.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::*;

/// For the users `0`, `1` and so on, whose password is `right`.
fn proxy_for(users: usize, cost: u32) -> (Proxy, tempfile::NamedTempFile) {
    let hash = bcrypt::hash("right", cost).unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    let lines: String = (0..users).map(|user| format!("{user}:{hash}\n")).collect();
    std::fs::write(&file, lines).unwrap();
    let proxy = Proxy::with(&format!("access.password_file = {:?}", file.path()));
    (proxy, file)
}

fn sign_in(proxy: &Proxy, origin: &Origin, source: &str, credentials: &str) -> Wire {
    let field = format!(
        "Proxy-Authorization: Basic {}",
        BASE64_STANDARD.encode(credentials)
    );
    let mut wire = Wire::between(source, proxy.address);
    wire.ask(&format!("GET {}", origin.url("/")), &field);
    wire
}

#[test]
fn in_a_rush_only_wrong_passwords_are_asked_for_again() {
    let origin = Origin::new(|_| ok("x"));
    let (proxy, _file) = proxy_for(40, 6);

    at_once(80, |index| {
        let (password, expected) = [("right", 200), ("wrong", 407)][index % 2];
        let credentials = format!("{}:{password}", index / 2);
        let mut wire = sign_in(&proxy, &origin, "127.0.0.1", &credentials);
        assert_eq!(wire.response().status(), expected);
    });
}

#[test]
fn guesses_do_not_go_before_other_clients_or_other_users() {
    const GUESSES: usize = 200;
    let origin = Origin::new(|_| ok("x"));
    let (proxy, _file) = proxy_for(3, 9);
    let mut guesses: Vec<_> = (0..GUESSES)
        .map(|guess| sign_in(&proxy, &origin, "127.0.0.2", &format!("0:{guess}")))
        .collect();
    assert_eq!(guesses[0].response().status(), 407);

    for (source, credentials) in [("127.0.0.3", "1:right"), ("127.0.0.2", "2:right")] {
        assert_eq!(
            sign_in(&proxy, &origin, source, credentials)
                .response()
                .status(),
            200
        );
    }

    assert!(proxy.metric("requests_total{result=\"denied\"}") < GUESSES as u64 / 2);
}
