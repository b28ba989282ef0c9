//! Lists of hosts in files.

use std::io::Write;

use super::school::*;
use crate::support::*;

const WITHOUT_GAMES: [&str; 3] = ["school.test", "www.school.test", "endgames.test"];
const DENYING: &str = "access.deny_lists = ['HOME/list']";

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn broken_lists() -> [(Vec<u8>, &'static str); 4] {
    let names: String = (0..5000).map(|number| format!("{number}.test\n")).collect();
    [
        (gzip(&names)[..4000].to_vec(), "cannot read"),
        ("<!doctype html>\nschool.test\n".into(), "web page"),
        ("Too many requests\n".into(), "1 line skipped"),
        ("Forbidden".into(), "1 line skipped"),
    ]
}

#[test]
fn a_list_closes_its_names_and_all_below_them_however_it_was_saved() {
    let school = School::plain();
    let utf_16 = "\u{feff}games.test\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes);
    for bytes in [
        "# games\r0.0.0.0 Games.Test\r".into(),
        gzip("||games.test^"),
        utf_16.collect(),
    ] {
        school.write("list", bytes);
        let proxy = school.proxy(DENYING);

        assert_eq!(school.open_names(&proxy), WITHOUT_GAMES);
        let page = school.get(&proxy, "127.0.0.1", "GAMES.test.").text();
        assert!(
            page.contains("access.deny_lists: the host is on the list list"),
            "{page}"
        );
        let connect = format!("CONNECT {}", school.at("games.test"));
        assert_eq!(
            ask(proxy.address, "127.0.0.1", &connect).head().status(),
            403
        );
    }
}

#[test]
fn a_folder_gives_its_categories_domains_and_skipped_lines_are_told() {
    let school = School::plain();
    school.write(
        "list/games/domains",
        "games.test\nschool.test/games\n@@||a.test^\n",
    );
    school.write("list/games/urls", "school.test\n");
    school.write("list/README", "endgames.test\n");
    let proxy = school.proxy(DENYING);

    assert_eq!(school.open_names(&proxy), WITHOUT_GAMES);
    proxy.await_message("has 1 name; 1 line skipped as a URL with a path, first at ");
    proxy.await_message("games/domains:3");
}

#[test]
fn allowed_lists_and_hosts_add_up_and_a_denial_wins() {
    let school = School::plain();
    school.write("open", "school.test\ngames.test\n");
    school.write("list", "www.games.test\n");
    let settings = format!("{DENYING}\naccess.allow_lists = ['HOME/open']");

    let proxy = school.proxy(&settings);
    assert_eq!(school.open_names(&proxy), NAMES[..3]);

    proxy.reload(&school.config(&format!(
        "{settings}\naccess.allow_hosts = ['endgames.test']"
    )));
    assert_eq!(
        school.open_names(&proxy),
        [&NAMES[..3], &NAMES[4..]].concat()
    );
}

#[test]
fn a_changed_list_is_taken_up_and_binds_what_is_stored_and_open() {
    let school = School::plain();
    school.write("list", "");
    let proxy = school.proxy(DENYING);
    assert_eq!(school.open_names(&proxy), NAMES);
    let [mut closed, mut open] =
        ["games.test", "school.test"].map(|host| proxy.tunnel(school.at(host)));

    school.write("list", "games.test\n");

    assert!(closed.closes());
    assert_eq!(school.open_names(&proxy), WITHOUT_GAMES);
    assert_eq!(open.ask("GET /", "").response().status(), 200);
}

#[test]
fn a_list_that_breaks_or_goes_keeps_its_old_names() {
    let school = School::plain();
    school.write("list", "games.test\n");
    let proxy = school.proxy(DENYING);
    let warnings = || proxy.messages().matches("the old list is kept").count();

    school.write("list", &broken_lists()[0].0);
    eventually("the first warning", || warnings() == 1);
    std::fs::remove_file(school.path("list")).unwrap();
    eventually("the second warning", || warnings() == 2);
    proxy.reload(&school.config(DENYING));
    school.write("list", "");
    eventually("the third warning", || warnings() == 3);

    assert_eq!(school.open_names(&proxy), WITHOUT_GAMES);
}

#[test]
fn a_missing_or_broken_list_stops_a_start() {
    let school = School::plain();
    school.write("config.toml", school.config(DENYING));
    let error = || {
        let [config, data] =
            ["config.toml", "data"].map(|name| school.path(name).display().to_string());
        let listen = ["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"];
        let output = forecache(
            &[
                &["serve", "--config", &config, "--data-dir", &data],
                &listen[..],
            ]
            .concat(),
        );
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    };

    assert!(
        error().contains("access.deny_lists: cannot read"),
        "{}",
        error()
    );
    for (bytes, cause) in broken_lists() {
        school.write("list", bytes);
        assert!(error().contains(cause), "{}", error());
    }
}

#[test]
fn an_editors_copy_and_a_bare_word_of_an_adblock_list_close_nothing() {
    let school = School::plain();
    school.write("list/ads", "[Adblock Plus 2.0]\n.test\n||games.test^\n");
    for copy in ["list/ads.orig", "list/#ads#"] {
        school.write(copy, "school.test\n");
    }

    assert_eq!(school.open_names(&school.proxy(DENYING)), WITHOUT_GAMES);
}

#[test]
fn a_start_warns_of_an_empty_list() {
    let school = School::plain();
    school.write("list", "");

    school.proxy(DENYING).await_message("list is empty");
}
