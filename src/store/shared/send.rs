//! Carries this node's purges out in the server, and tells the other nodes of them.

use std::collections::HashSet;

use super::delete;
use super::entry::{self, Notice};
use super::link::Failure;
use super::outbox::Unsent;
use super::session::Session;
use super::tier::Shared;
use crate::store::scope::Purge;

impl Shared {
    /// From this call on, the tier gives nothing that the purge covers. The future makes the first
    /// try to send it; if that fails or is dropped, it is tried again with each heartbeat.
    pub fn purge(&self, purge: &Purge) -> impl Future<Output = ()> {
        let claim = self.outbox.push(purge.clone());
        async move {
            if let Some(session) = self.session()
                && let Err(failure) = self.send(&session, &claim.0).await
            {
                self.note_failure(&failure);
            }
            drop(claim);
        }
    }

    /// `deleted` has the ids of those whose objects this session has deleted, while the journal
    /// would not take them. It saves scanning the server for them at every try.
    pub(super) async fn send_left_over(
        &self,
        session: &Session,
        deleted: &mut HashSet<u64>,
    ) -> Result<(), Failure> {
        let left_over = self.outbox.left_over();
        if left_over.is_empty() {
            return Ok(());
        }
        if let Err(failure) = self.journal.probe(session).await {
            let earlier = std::mem::take(deleted);
            for unsent in &left_over {
                if !earlier.contains(&unsent.id) {
                    delete::covered(session, &self.settings, &unsent.purge).await?;
                }
                deleted.insert(unsent.id);
            }
            return Err(failure);
        }
        for unsent in &left_over {
            self.send(session, unsent).await?;
        }
        Ok(())
    }

    /// The objects go first, or a node that heard of the purge could take them from the server
    /// again.
    async fn send(&self, session: &Session, unsent: &Unsent) -> Result<(), Failure> {
        delete::covered(session, &self.settings, &unsent.purge).await?;
        let field = entry::encode(self.node, unsent.id, None, &unsent.purge);
        let entry = self.journal.add(session, &[field]).await?;
        self.ledger.add(Notice {
            id: unsent.id,
            made: entry.0,
            purge: unsent.purge.veiled(),
        });
        self.outbox.note_sent(unsent.id);
        Ok(())
    }
}
