//! Objects in a line, with their bytes added up.

use hashlink::LinkedHashMap;

use crate::base::traffic::Id;

/// Objects leave from the front. Each may carry a note.
#[derive(Default)]
pub struct Queue<Note = ()> {
    entries: LinkedHashMap<Id, (u64, Note)>,
    bytes: u64,
}

impl<Note> Queue<Note> {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn push(&mut self, id: Id, size: u64, note: Note) {
        self.bytes += size;
        self.bytes -= self
            .entries
            .insert(id, (size, note))
            .map_or(0, |(size, _)| size);
    }

    pub fn pop(&mut self) -> Option<(Id, u64, Note)> {
        let (id, (size, note)) = self.entries.pop_front()?;
        self.bytes -= size;
        Some((id, size, note))
    }

    pub fn remove(&mut self, id: Id) -> Option<(u64, Note)> {
        self.entries
            .remove(&id)
            .inspect(|(size, _)| self.bytes -= size)
    }

    pub fn note(&mut self, id: Id) -> Option<&mut Note> {
        self.entries.get_mut(&id).map(|(_, note)| note)
    }

    /// Whether the object was there to move.
    pub fn move_to_back(&mut self, id: Id) -> bool {
        self.entries.to_back(&id).is_some()
    }

    pub fn move_to_front(&mut self, id: Id) {
        self.entries.to_front(&id);
    }
}
