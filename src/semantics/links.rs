//! What a page's `Link` field says that it will need (RFC 8288).
//!
//! Only links that a browser would load unasked are reported: to fetch any other, such as a
//! `rel=next` that signs out, could have effects. They may lead to any host.

use http::header::{HeaderMap, LINK};

use super::url::Url;
use crate::base::traffic::Destination;

/// Bounds the fetches that one response can cause.
const MAX_PRELOADS: usize = 64;

/// The targets of `rel=preload` and `rel=modulepreload`.
pub fn preloads(page: &Url, response: &HeaderMap) -> Vec<(Url, Destination)> {
    let mut found = Vec::new();
    for line in response.get_all(LINK) {
        let Ok(line) = line.to_str() else {
            continue;
        };
        // A target may hold commas, so links are told apart by their brackets.
        for link in line.split('<').skip(1) {
            if let Some((target, parameters)) = link.split_once('>')
                && let Some(destination) = preloaded_as(&parameters.to_ascii_lowercase())
                && let Some(url) = page.join(target)
            {
                found.push((url, destination));
            }
            if found.len() == MAX_PRELOADS {
                return found;
            }
        }
    }
    found
}

/// `None` if the link is no preload. `parameters` are in lower case.
fn preloaded_as(parameters: &str) -> Option<Destination> {
    for relation in parameter(parameters, "rel")?.split(' ') {
        if relation == "modulepreload" {
            return Some(Destination::Script);
        }
        if relation == "preload" {
            let stated = parameter(parameters, "as").and_then(Destination::from_name);
            return Some(stated.unwrap_or_default());
        }
    }
    None
}

fn parameter<'a>(parameters: &'a str, wanted: &str) -> Option<&'a str> {
    for parameter in parameters.split(';') {
        if let Some((name, value)) = parameter.split_once('=')
            && name.trim() == wanted
        {
            // The last value still has the comma that comes before the next link.
            return Some(value.trim_matches([' ', '"', ',']));
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::fields;

    #[test]
    fn only_preload_links_are_followed() {
        let response = fields(
            "Link: </a,b.css>; rel=preload; as=style, </logout>; rel=next \
             | Link: <m.js>; REL=\"x modulepreload\", <ftp://x/y>; rel=preload",
        );
        let found = preloads(&Url::parse("http://h/p/").unwrap(), &response);
        let found: Vec<_> = found
            .iter()
            .map(|(url, kind)| (url.as_str(), *kind))
            .collect();
        assert_eq!(
            found,
            [
                ("http://h/a,b.css", Destination::Style),
                ("http://h/p/m.js", Destination::Script)
            ]
        );
    }

    #[test]
    fn one_response_announces_no_more_than_the_cap() {
        let response = fields(&format!(
            "Link: {}",
            "</a>; rel=preload, ".repeat(MAX_PRELOADS + 1)
        ));
        let page = Url::parse("http://h/").unwrap();
        assert_eq!(preloads(&page, &response).len(), MAX_PRELOADS);
    }
}
