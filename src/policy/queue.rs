//! An ordered set of objects with O(1) moves, from which the LRU and FIFO queues are made.
//!
//! An id is in a queue at most once, and `bytes` is the sum of the sizes in it.

use hashlink::LinkedHashMap;

use crate::base::traffic::Id;

/// Objects leave from the front. Each may carry a note, such as a count of hits.
#[derive(Default)]
pub struct Queue<Note = ()> {
    entries: LinkedHashMap<Id, Entry<Note>>,
    bytes: u64,
}

struct Entry<Note> {
    size: u64,
    note: Note,
}

/// An object that has left a queue.
pub struct Removed<Note> {
    pub id: Id,
    pub size: u64,
    pub note: Note,
}

impl<Note> Queue<Note> {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Puts an object at the back, whether or not it was in the queue.
    pub fn push(&mut self, id: Id, size: u64, note: Note) {
        self.bytes += size;
        if let Some(replaced) = self.entries.insert(id, Entry { size, note }) {
            self.bytes -= replaced.size;
        }
    }

    pub fn pop(&mut self) -> Option<Removed<Note>> {
        let (id, entry) = self.entries.pop_front()?;
        Some(self.release(id, entry))
    }

    pub fn pop_id(&mut self) -> Option<Id> {
        self.pop().map(|front| front.id)
    }

    pub fn remove(&mut self, id: Id) -> Option<Removed<Note>> {
        let entry = self.entries.remove(&id)?;
        Some(self.release(id, entry))
    }

    pub fn note(&mut self, id: Id) -> Option<&mut Note> {
        self.entries.get_mut(&id).map(|entry| &mut entry.note)
    }

    /// Whether the object was there to move.
    pub fn move_to_back(&mut self, id: Id) -> bool {
        self.entries.to_back(&id).is_some()
    }

    pub fn move_to_front(&mut self, id: Id) {
        self.entries.to_front(&id);
    }

    fn release(&mut self, id: Id, Entry { size, note }: Entry<Note>) -> Removed<Note> {
        self.bytes -= size;
        debug_assert!(self.bytes == 0 || !self.is_empty());
        Removed { id, size, note }
    }
}
