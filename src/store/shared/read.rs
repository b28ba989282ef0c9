//! Finds an object in the server.
//!
//! The lengths of a URL's records are asked first. They decide which connection carries the
//! records, and how much memory to set aside.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, header};
use tokio::time::sleep;

use super::link::{Failure, LONGEST_EXCHANGE};
use super::session::Session;
use super::settings::SINCE;
use super::tier::Shared;
use crate::base::traffic::{Id, Millis};
use crate::semantics::vary::{Codings, Selector};
use crate::store::object::{Body, Head, Key, MAX_VARIANTS, Object, variant_id};
use crate::store::record::{self, ObjectDescription};

/// Up to this, records come on the connection that all lookups share.
const LONGEST_SHORT: usize = 32 << 10;
/// Up to this, all of a URL's variants are fetched to choose among them.
const LONGEST_SET: usize = super::lane::LONGEST_ORDINARY;

#[derive(Clone, Copy)]
struct Variant {
    id: Id,
    length: usize,
}

struct Search<'a> {
    shared: &'a Shared,
    session: &'a Session,
    name: String,
    key: &'a Key,
    request: &'a HeaderMap,
}

impl Shared {
    /// Any failure is only a miss.
    pub async fn find(&self, key: &Key, request: &HeaderMap) -> Option<Arc<Object>> {
        let session = self.session()?;
        // Before the server is asked, as the purge may be done and gone by the time it answers.
        if self.outbox.covers(&key.text) {
            return None;
        }
        let search = Search {
            shared: self,
            session: &session,
            name: self.settings.object_name(&key.text),
            key,
            request,
        };
        let found = session.ended.run_until_cancelled(search.run()).await?;
        let object = found.inspect_err(|failure| self.note_failure(failure));
        object.ok()?.map(Arc::new)
    }
}

impl Search<'_> {
    async fn run(&self) -> Result<Option<Object>, Failure> {
        let variants = self.list().await?;
        let lengths = variants.iter().map(|variant| variant.length);
        if lengths.fold(0, usize::saturating_add) <= LONGEST_SET {
            let objects = self.fetch(&variants).await?.into_iter();
            let suitable = objects.filter(|object| self.suits(&object.head));
            return Ok(suitable.max_by_key(|object| object.head.freshness.received));
        }

        // Only a record says what the URL varies on, so the first choice is a guess.
        let with_selector = |selector| {
            let id = variant_id(self.key.id, selector);
            variants.iter().find(|variant| variant.id == id)
        };
        let chosen_by = |names: Vec<HeaderName>| {
            [Codings::AsAsked, Codings::Any]
                .into_iter()
                .find_map(|codings| {
                    with_selector(Selector::by_names(
                        names.iter().cloned(),
                        self.request,
                        codings,
                    ))
                })
        };
        let guess = chosen_by(vec![header::ACCEPT_ENCODING])
            .or_else(|| with_selector(Selector::ANY))
            .or_else(|| variants.iter().min_by_key(|variant| variant.length));
        let names = match self.fetch(guess.copied().as_slice()).await?.pop() {
            Some(other) if !self.suits(&other.head) => other.head.varies_on().collect(),
            found => return Ok(found),
        };
        let mut second = self.fetch(chosen_by(names).copied().as_slice()).await?;
        Ok(second.pop().filter(|object| self.suits(&object.head)))
    }

    fn suits(&self, head: &Head) -> bool {
        head.answers(self.key, self.request)
    }

    async fn list(&self) -> Result<Vec<Variant>, Failure> {
        let lost = self.shared.lost.load_full();
        // Most URLs do not vary, and asking for that record's length now saves a round trip.
        let id = variant_id(self.key.id, Selector::ANY);
        let mut commands = redis::pipe();
        commands.hkeys(&self.name).hget(&self.name, SINCE);
        commands.cmd("HSTRLEN").arg((&self.name, id.0));
        let (fields, since, length): (Vec<Bytes>, Option<Bytes>, usize) =
            self.session.ask(&commands).await?;
        let since: Option<Millis> = since.as_deref().and_then(number);
        if lost.is_some_and(|lost| lost.cover(&self.key.text, since)) {
            return Ok(Vec::new());
        }
        let ids = fields.iter().filter_map(|field| number(field).map(Id));
        let ids: Vec<_> = ids.take(MAX_VARIANTS).collect();
        let lengths = if ids.iter().all(|&other| other == id) {
            vec![length]
        } else {
            let mut commands = redis::pipe();
            for id in &ids {
                commands.cmd("HSTRLEN").arg((&self.name, id.0));
            }
            self.session.ask(&commands).await?
        };
        let variants = ids.into_iter().zip(lengths);
        Ok(variants
            .map(|(id, length)| Variant { id, length })
            .collect())
    }

    /// Without those that are gone or damaged.
    async fn fetch(&self, variants: &[Variant]) -> Result<Vec<Object>, Failure> {
        if variants.is_empty() {
            return Ok(Vec::new());
        }
        let mut commands = redis::pipe();
        for variant in variants {
            commands.hget(&self.name, variant.id.0);
        }
        let length: usize = variants.iter().map(|variant| variant.length).sum();
        if length <= LONGEST_SHORT {
            return self.session.ask(&commands).await.map(objects);
        }

        let turn = tokio::select! {
            turn = self.session.reads.turn(length) => turn,
            // Or each request in the queue would wait out a frozen server in its turn.
            () = self.session.read_stalled.notified() => None,
            () = sleep(LONGEST_EXCHANGE) => None,
        };
        let turn = turn.ok_or(Failure::Silent)?;
        let transfer = async {
            let link = turn.link(&self.shared.settings).await?;
            let records = link.ask(&commands).await?;
            turn.give_back(link);
            Ok(objects(records))
        };
        // Whether the server as a whole is down is for the short exchanges to judge.
        transfer.await.inspect_err(|failure| {
            if matches!(failure, Failure::Silent) {
                self.session.read_stalled.notify_waiters();
            }
        })
    }
}

fn objects(records: Vec<Option<Bytes>>) -> Vec<Object> {
    let object = |record: Bytes| {
        let (description, body) = record::decode::<ObjectDescription>(&record).ok()?;
        Some(Object {
            head: description.head().ok()?,
            // A copy, so that the object does not keep the record's front alive.
            body: Body::Whole(Bytes::copy_from_slice(&body)),
        })
    };
    records.into_iter().flatten().filter_map(object).collect()
}

fn number(text: &[u8]) -> Option<u64> {
    str::from_utf8(text).ok()?.parse().ok()
}
