//! A queue that takes its keys in turn, so that one user's backlog delays nobody else.

use std::collections::{HashMap, VecDeque};

pub(super) struct FairQueue<T> {
    /// No list is empty.
    by_key: HashMap<i64, VecDeque<T>>,
    turns: VecDeque<i64>,
    room: usize,
    length: usize,
}

impl<T> FairQueue<T> {
    pub fn new(room: usize) -> Self {
        Self { by_key: HashMap::new(), turns: VecDeque::new(), room, length: 0 }
    }

    /// When the queue is full, the key with the most items loses its newest. That may be `item`.
    pub fn push(&mut self, key: i64, item: T) {
        if self.length >= self.room {
            let own = self.by_key.get(&key).map_or(0, VecDeque::len);
            let longest = self.by_key.values_mut().max_by_key(|items| items.len());
            let Some(longest) = longest.filter(|items| items.len() > own + 1) else { return };
            longest.pop_back();
            self.length -= 1;
        }
        self.with_one_more(key).push_back(item);
    }

    /// Puts an item that was taken back in front of its key's others.
    pub fn put_back(&mut self, key: i64, item: T) {
        self.with_one_more(key).push_front(item);
    }

    pub fn pop(&mut self) -> Option<T> {
        let key = self.turns.pop_front()?;
        let items = self.by_key.get_mut(&key)?;
        let item = items.pop_front();
        if items.is_empty() {
            self.by_key.remove(&key);
        } else {
            self.turns.push_back(key);
        }
        self.length -= 1;
        item
    }

    pub fn has_others_than(&self, key: i64) -> bool {
        self.turns.iter().any(|other| *other != key)
    }

    fn with_one_more(&mut self, key: i64) -> &mut VecDeque<T> {
        self.length += 1;
        self.by_key.entry(key).or_insert_with(|| {
            self.turns.push_back(key);
            VecDeque::new()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_take_turns_and_the_longest_backlog_pays_for_a_full_queue() {
        let mut queue = FairQueue::new(4);
        for (key, item) in [(1, "a1"), (1, "a2"), (1, "a3"), (1, "a4"), (1, "a5"), (2, "b1")] {
            queue.push(key, item);
        }
        queue.put_back(1, "a0");
        assert_eq!(std::iter::from_fn(|| queue.pop()).collect::<Vec<_>>(), ["a0", "b1", "a1", "a2", "a3"]);
    }
}
