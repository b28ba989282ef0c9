//! What a page's `Link` field says that it will need (RFC 8288).

use http::header::{HeaderMap, LINK};

use super::url::Url;
use crate::base::traffic::Destination;

const MAX_PRELOADS: usize = 64;

/// The targets of `rel=preload` and `rel=modulepreload`.
pub fn preloads(page: &Url, response: &HeaderMap) -> Vec<(Url, Destination)> {
    let lines = response
        .get_all(LINK)
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    let links = lines
        .flat_map(|line| line.split('<').skip(1))
        .filter_map(|link| link.split_once('>'));
    links
        .filter_map(|(target, parameters)| preload(page, target, parameters))
        .take(MAX_PRELOADS)
        .collect()
}

fn preload(page: &Url, target: &str, parameters: &str) -> Option<(Url, Destination)> {
    let parameters = parameters.to_ascii_lowercase();
    let value = |wanted: &str| {
        let mut pairs = parameters
            .split(';')
            .filter_map(|parameter| parameter.split_once('='));
        Some(
            pairs
                .find(|(name, _)| name.trim() == wanted)?
                .1
                .trim_matches([' ', '"', ',']),
        )
    };
    let destination = match value("rel")?
        .split(' ')
        .find(|&rel| rel == "preload" || rel == "modulepreload")?
    {
        "preload" => value("as")
            .and_then(Destination::from_name)
            .unwrap_or_default(),
        _ => Destination::Script,
    };
    Some((page.join(target)?, destination))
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
}
