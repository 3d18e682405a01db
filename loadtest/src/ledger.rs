//! What a user has written to their records, to check the server's answers against.

use std::collections::HashMap;

/// Each write stores a new number in a record. 0 stands for no record.
#[derive(Default)]
pub(crate) struct Ledger {
    last_number: u64,
    /// What each record may hold: the last acknowledged write, and the failed ones after it.
    possible: HashMap<String, Vec<u64>>,
    /// A second device's copy, made only from listings of changes.
    pub copy: HashMap<String, u64>,
    /// Where the next such listing starts.
    pub since: Option<String>,
    pub has_seen_wrong_answer: bool,
}

impl Ledger {
    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub fn note_write(&mut self, id: &str, number: u64, is_acknowledged: bool) {
        let possible = self.possible.entry(id.to_owned()).or_insert_with(|| vec![0]);
        if is_acknowledged {
            possible.clear();
        }
        possible.push(number);
    }

    pub fn check(&mut self, id: &str, number: u64) -> Result<(), String> {
        self.judge(self.allows(id, number))
    }

    /// Call it when the copy is up to date.
    pub fn check_copy(&mut self) -> Result<(), String> {
        let mut ids = self.possible.keys().chain(self.copy.keys());
        self.judge(ids.all(|id| self.allows(id, self.copy.get(id).copied().unwrap_or(0))))
    }

    pub fn judge(&mut self, is_right: bool) -> Result<(), String> {
        self.has_seen_wrong_answer |= !is_right;
        if is_right { Ok(()) } else { Err("wrong answer".into()) }
    }

    fn allows(&self, id: &str, number: u64) -> bool {
        self.possible.get(id).map_or(number == 0, |possible| possible.contains(&number))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_may_have_counted_and_an_acknowledged_one_must_have() {
        let mut ledger = Ledger::default();
        ledger.note_write("a", 1, true);
        ledger.note_write("a", 2, false);
        assert_eq!([0, 1, 2].map(|number| ledger.allows("a", number)), [false, true, true]);
        assert!(ledger.check_copy().is_err() && ledger.has_seen_wrong_answer);
        ledger.copy.insert("a".into(), 2);
        assert!(ledger.check_copy().is_ok());
        ledger.copy.insert("never written".into(), 3);
        assert!(ledger.check_copy().is_err());
    }
}
