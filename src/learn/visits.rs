//! Splits a trace into each client's visits.

use super::trace::{Request, Trace};
use crate::base::traffic::{Id, Millis};

/// A longer silence ends a client's visit.
pub const VISIT_GAP: Millis = 30 * 60 * 1000;

/// The deepest path of pages that is followed.
pub const LONGEST_PATH: usize = 32;

/// One client's requests, in order. It is never empty.
pub type Visit<'a> = Vec<&'a Request>;

pub fn split<'a>(trace: &Trace, requests: &'a [Request]) -> Vec<Visit<'a>> {
    let mut visits: Vec<Visit> = Vec::new();
    let mut open: Vec<Option<(usize, Millis)>> = vec![None; trace.clients.len()];
    for request in requests {
        let open = &mut open[request.client as usize];
        let index = match *open {
            Some((index, last)) if request.at.saturating_sub(last) <= VISIT_GAP => index,
            _ => {
                visits.push(Vec::new());
                visits.len() - 1
            }
        };
        visits[index].push(request);
        *open = Some((index, request.at));
    }
    visits
}

pub fn pages<'a>(visit: &[&'a Request]) -> impl Iterator<Item = &'a Request> {
    visit
        .iter()
        .copied()
        .filter(|request| request.destination.is_page())
}

/// The pages from the start of a visit to the present one, without the side trips that the client came back from.
#[derive(Clone, Debug, Default)]
pub struct ForwardPath {
    pages: Vec<Id>,
    /// The last step added a page, so the path is a maximal forward reference if it ends here.
    is_growing: bool,
}

impl ForwardPath {
    /// Moves to `page`, and passes `finished` the maximal forward reference that a step back ends.
    pub fn step(&mut self, page: Id, referrer: Option<Id>, mut finished: impl FnMut(&[Id])) {
        let position = |id: Id| self.pages.iter().position(|&earlier| earlier == id);
        // A referrer further up the path means that the client went back to it through its own cache.
        let (revisited, referred) = (position(page), referrer.and_then(position));
        let keep = revisited
            .or(referred)
            .map_or(self.pages.len(), |index| index + 1);
        if keep < self.pages.len() || (revisited.is_none() && keep == LONGEST_PATH) {
            self.finish(&mut finished);
            self.pages.drain(if keep < self.pages.len() {
                keep..self.pages.len()
            } else {
                0..keep - 1
            });
        }
        if revisited.is_none() {
            self.pages.push(page);
            self.is_growing = true;
        }
    }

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
        let (mut path, mut found) = (ForwardPath::default(), Vec::new());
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
