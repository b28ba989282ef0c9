//! Connects a sliced body to the tiers: starts its first fill, makes its readers, and is the
//! [`ExtentStore`] of both.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::StatusCode;

use super::body::{
    BodyHandle, Content, ExtentError, ExtentStore, FetchedRange, Fill, Interest, RangeFetcher,
    Reader, SealedExtent,
};
use super::object::{Body, Head, Object, SlicedBody};
use super::tiers::{FillContext, Store};
use crate::base::clock;
use crate::semantics::conditional::strong_validator;
use crate::semantics::fields::is_encoded;

/// An object whose body has begun to arrive.
pub struct Filling {
    pub object: Arc<Object>,
    /// Keeps the fill going until the request that began it has a reader.
    pub interest: Interest,
}

impl Store {
    /// Starts storing a body as it arrives. The object can be found and read at once.
    pub fn begin_fill(
        self: &Arc<Self>,
        head: Head,
        response: FetchedRange,
        context: FillContext,
    ) -> Filling {
        let length = response.length;
        let fields = head.fields.unpack();
        // Missing parts are fetched with Range, which applies only to a 200 (RFC 9110 §14.2). What
        // is compressed as it is sent need not come out the same again.
        let is_joinable =
            head.status == StatusCode::OK && (length.is_some() || !is_encoded(&fields));
        let validator = strong_validator(&fields).cloned().filter(|_| is_joinable);
        let sliced = Arc::new(SlicedBody::new(Content::new(length, validator)));
        let object = Arc::new(Object {
            head,
            body: Body::Sliced(sliced.clone()),
        });
        let handle = self.handle(&object, &sliced, context);
        let interest = handle.interest();
        // Claimed before it can be found, so that an early reader waits for this fill.
        let fill = Fill::first(handle, response.span.clone());
        self.unless_purged(&object, context, || _ = self.filling.insert(object.clone()));
        fill.start(response);
        Filling { object, interest }
    }

    /// `sliced` is the body of `object`.
    pub fn reader(
        self: &Arc<Self>,
        object: &Arc<Object>,
        sliced: &Arc<SlicedBody>,
        fetcher: Box<dyn RangeFetcher>,
        context: FillContext,
    ) -> Reader {
        Reader::new(self.handle(object, sliced, context), fetcher)
    }

    fn handle(
        self: &Arc<Self>,
        object: &Arc<Object>,
        sliced: &Arc<SlicedBody>,
        context: FillContext,
    ) -> BodyHandle {
        debug_assert!(object.sliced().is_some_and(|own| Arc::ptr_eq(own, sliced)));
        let extents = ObjectExtents {
            store: self.clone(),
            object: object.clone(),
            sliced: sliced.clone(),
            context,
        };
        BodyHandle {
            content: sliced.content.clone(),
            store: Arc::new(extents),
            pool: self.fills.clone(),
        }
    }
}

struct ObjectExtents {
    store: Arc<Store>,
    /// As it was when the fill or reader began. A revalidation may have given it a new head since.
    object: Arc<Object>,
    sliced: Arc<SlicedBody>,
    context: FillContext,
}

impl ObjectExtents {
    /// The object with this body as it now stands, unless it has been purged or superseded.
    fn still_filling(&self) -> Option<Arc<Object>> {
        let current = self.store.filling.get(self.object.head.id())?;
        current.has_body_of(&self.object).then_some(current)
    }

    async fn write_to_disk(&self, extent: SealedExtent) -> bool {
        let Self {
            store,
            object,
            sliced,
            context,
        } = self;
        let Some(disk) = &store.disk else {
            return false;
        };
        let access = store.access(&object.head, context.client);
        // The first extent to be written enters the object in the disk's index.
        if sliced.directory.get().is_none()
            && disk.accepts(sliced.content.length().unwrap_or(0))
            && let Some(current) = self.still_filling()
        {
            store.apply_hits();
            store.unless_purged(object, *context, || {
                disk.begin(&current, sliced, access, context.arrival)
            });
        }
        let is_stored = disk
            .write_extent(object.head.version, sliced, extent, access)
            .await;
        if !is_stored {
            disk.remove_version(access.id, object.head.version);
        }
        is_stored
    }

    /// Moves the object from the table of those being filled to its tiers.
    async fn end_filling(&self, whole: Option<Bytes>) {
        let store = &self.store;
        // A purge since the fill began has removed it from `filling`, however many others there
        // have been, so only later ones need checking.
        let context = store.begin_fetch(self.context.client, self.context.arrival);
        let Some(current) = self.still_filling() else {
            return;
        };
        let mut head = current.head.clone();
        // So far `fetch_ms` is the wait for the head, and a miss would wait for the body too.
        let body_ms = clock::now().saturating_sub(self.object.head.freshness.received);
        head.fetch_ms = head
            .fetch_ms
            .saturating_add(body_ms.try_into().unwrap_or(u32::MAX));
        let id = head.id();
        let body = whole.map_or_else(|| current.body.clone(), Body::Whole);
        let object = Arc::new(Object { head, body });

        // An older version in memory would hide one that is on disk alone.
        store.memory.remove_if(id, |_| object.content().is_some());
        store.insert(&object, context).await;
        if store
            .filling
            .remove_if(id, |other| other.has_body_of(&object))
            .is_none()
        {
            store.discard(&object);
        }
    }
}

impl ExtentStore for ObjectExtents {
    fn read(&self, span: Range<u64>) -> BoxFuture<'_, Result<Bytes, ExtentError>> {
        Box::pin(async move {
            let disk = self.store.disk.as_ref().ok_or(ExtentError::Missing)?;
            disk.read_extent(self.object.head.version, &self.sliced, span)
                .await
        })
    }

    fn write(&self, extent: SealedExtent) -> BoxFuture<'_, bool> {
        self.write_to_disk(extent).boxed()
    }

    fn commit(&self, whole: Option<Bytes>) -> BoxFuture<'_, ()> {
        self.end_filling(whole).boxed()
    }

    fn discard(&self) {
        self.store.discard(&self.object);
    }
}
