//! Splits a trace into each client's visits (sessions), and a visit into maximal forward
//! references.
//!
//! Both follow Pandey, Goel and Sharma (2008): the steps `A B C B D` give the references `A B C`
//! and `A B D`.

use super::trace::{Request, Trace};
use crate::base::traffic::{Id, Millis};

/// A longer silence ends a client's visit.
pub const VISIT_GAP: Millis = 30 * 60 * 1000;

/// The deepest path of pages that is followed.
pub const LONGEST_PATH: usize = 32;

/// One client's requests, in order. It is never empty.
pub type Visit<'a> = Vec<&'a Request>;

/// A client's latest visit.
#[derive(Clone, Copy)]
struct Latest {
    index: usize,
    last_request: Millis,
}

/// The visits of all clients, in the order in which they began.
pub fn split<'a>(trace: &Trace, requests: &'a [Request]) -> Vec<Visit<'a>> {
    let mut visits: Vec<Visit> = Vec::new();
    let mut by_client: Vec<Option<Latest>> = vec![None; trace.clients.len()];
    for request in requests {
        let latest = &mut by_client[request.client as usize];
        let index = match *latest {
            Some(Latest {
                index,
                last_request,
            }) if request.at.saturating_sub(last_request) <= VISIT_GAP => index,
            _ => {
                visits.push(Vec::new());
                visits.len() - 1
            }
        };
        visits[index].push(request);
        *latest = Some(Latest {
            index,
            last_request: request.at,
        });
    }
    visits
}

/// Leaves out images, scripts and other embedded objects.
pub fn pages<'a>(visit: &[&'a Request]) -> impl Iterator<Item = &'a Request> {
    visit
        .iter()
        .copied()
        .filter(|request| request.destination.is_page())
}

/// The pages from the start of a visit to the present one, without the side trips that the client
/// came back from.
#[derive(Clone, Debug, Default)]
pub struct ForwardPath {
    /// At most [`LONGEST_PATH`], and none twice.
    pages: Vec<Id>,
    /// The last step added a page, so the path is a maximal forward reference if it ends here.
    is_growing: bool,
}

impl ForwardPath {
    /// Moves to `page`, and passes `finished` the maximal forward reference that a step back ends.
    pub fn step(&mut self, page: Id, referrer: Option<Id>, mut finished: impl FnMut(&[Id])) {
        let position = |id: Id| self.pages.iter().position(|&earlier| earlier == id);
        let revisited = position(page);
        // A referrer further up the path means that the client went back to it through its own
        // cache.
        let referred = referrer.and_then(position);
        let keep = revisited
            .or(referred)
            .map_or(self.pages.len(), |index| index + 1);
        if keep < self.pages.len() {
            self.finish(&mut finished);
            self.pages.truncate(keep);
        } else if revisited.is_none() && keep == LONGEST_PATH {
            // The last page starts the next path, so that the step from it is not lost.
            self.finish(&mut finished);
            self.pages.drain(..keep - 1);
        }
        if revisited.is_none() {
            self.pages.push(page);
            self.is_growing = true;
        }
        debug_assert!(self.pages.len() <= LONGEST_PATH);
        debug_assert_eq!(self.pages.last(), Some(&page));
    }

    /// Passes `finished` the present path, unless it is only the beginning of one that was passed
    /// before.
    pub fn finish(&mut self, mut finished: impl FnMut(&[Id])) {
        if std::mem::take(&mut self.is_growing) {
            finished(&self.pages);
        }
    }

    pub fn pages(&self) -> &[Id] {
        &self.pages
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn transactions(steps: &[(char, Option<char>)]) -> Vec<String> {
        let mut path = ForwardPath::default();
        let mut found = Vec::new();
        let mut note =
            |pages: &[Id]| found.push(pages.iter().map(|id| id.0 as u8 as char).collect());
        for &(page, referrer) in steps {
            path.step(
                Id(page as u64),
                referrer.map(|page| Id(page as u64)),
                &mut note,
            );
        }
        path.finish(note);
        found
    }

    #[test]
    fn a_step_back_ends_a_transaction() {
        assert_eq!(
            transactions(&['A', 'B', 'C', 'B', 'D'].map(|page| (page, None))),
            ["ABC", "ABD"]
        );
    }

    #[test]
    fn a_referrer_completes_a_step_back_that_the_proxy_never_saw() {
        let steps = [
            ('A', None),
            ('B', Some('A')),
            ('C', Some('B')),
            ('D', Some('B')),
        ];

        assert_eq!(transactions(&steps), ["ABC", "ABD"]);
    }

    #[test]
    fn an_endless_path_is_cut_without_losing_a_step() {
        let steps: Vec<_> = ('0'..='z').map(|page| (page, None)).collect();

        let lengths: Vec<usize> = transactions(&steps).iter().map(String::len).collect();

        assert_eq!(
            lengths,
            [
                LONGEST_PATH,
                LONGEST_PATH,
                steps.len() + 2 - 2 * LONGEST_PATH
            ]
        );
    }

    #[test]
    fn a_gap_of_over_half_an_hour_ends_a_visit() {
        let mut trace = Trace::of(["/a", "/b", "/c"]);
        trace.requests[1].at = VISIT_GAP;
        trace.requests[2].at = 2 * VISIT_GAP + 1;

        assert_eq!(
            split(&trace, &trace.requests)
                .iter()
                .map(Vec::len)
                .collect::<Vec<_>>(),
            [2, 1]
        );
    }
}
