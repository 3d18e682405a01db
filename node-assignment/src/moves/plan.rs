//! How many users should go from which node to which.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::error::DirectoryError;
use crate::nodes::sizes::Filling;
use crate::nodes::{Node, canonical};

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Plan {
    pub transfers: Vec<Transfer>,
    /// Users of a drained node for whom no other has room.
    pub without_room: i64,
    /// The nodes that take no part in a rebalance, since they are failing or flagged.
    pub left_out: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Transfer {
    pub from: String,
    pub to: String,
    pub users: i64,
    #[serde(skip)]
    pub(crate) from_node: i64,
}

impl Plan {
    pub fn users(&self) -> i64 {
        self.transfers.iter().map(|transfer| transfer.users).sum()
    }

    pub fn check_room(&self) -> Result<(), DirectoryError> {
        match self.without_room {
            0 => Ok(()),
            users => Err(DirectoryError::Conflict(format!(
                "the other healthy nodes lack room for {users} user(s); add a node, raise a capacity, or free some disk"
            ))),
        }
    }

    /// Spreads `users` of `source` over `targets`, each to the one that is then the least full.
    pub(crate) fn drain(source: &Node, users: i64, targets: &[Node]) -> Self {
        let (mut draft, mut without_room) = (Draft::of(targets), users);
        let bytes = source.filling().user_bytes();
        while let Some(target) = draft.best_target(bytes, |_| true).filter(|_| without_room > 0) {
            draft.give(source, target, bytes);
            without_room -= 1;
        }
        Self { without_room, ..draft.into_plan() }
    }

    /// Takes users from the fullest node for as long as another can have one and stay less full. A node gives or
    /// takes, so that nobody moves twice.
    pub(crate) fn rebalance(nodes: &[Node]) -> Self {
        let (mut draft, mut givers) = (Draft::of(nodes), Vec::from_iter(0..nodes.len()));
        loop {
            givers.retain(|&node| {
                draft.fillings[node].load > 0 && draft.fillings[node].load <= nodes[node].load
            });
            let fullest =
                givers.iter().copied().min_by(|&a, &b| draft.fullness(b).total_cmp(&draft.fullness(a)));
            let Some(source) = fullest else { return draft.into_plan() };
            let bytes = nodes[source].filling().user_bytes();
            let may_take = |node: usize| {
                let filling = draft.fillings[node];
                node != source
                    && filling.load >= nodes[node].load
                    && filling.with(1, bytes).fullness() < draft.fullness(source)
            };
            match draft.best_target(bytes, may_take) {
                Some(target) => {
                    draft.fillings[source] = draft.fillings[source].with(-1, bytes);
                    draft.give(&nodes[source], target, bytes);
                }
                None => givers.retain(|node| *node != source),
            }
        }
    }
}

/// Some nodes as they would be after the moves so far, if each user were of their old node's average size.
struct Draft<'a> {
    nodes: &'a [Node],
    fillings: Vec<Filling>,
    /// By the ids of the two nodes.
    transfers: BTreeMap<(i64, i64), Transfer>,
}

impl<'a> Draft<'a> {
    fn of(nodes: &'a [Node]) -> Self {
        Self { nodes, fillings: nodes.iter().map(Node::filling).collect(), transfers: BTreeMap::new() }
    }

    fn fullness(&self, node: usize) -> f64 {
        self.fillings[node].fullness()
    }

    fn best_target(&self, bytes: i64, may_take: impl Fn(usize) -> bool) -> Option<usize> {
        let after = self.fillings.iter().map(|filling| filling.with(1, bytes)).enumerate();
        let open = after.filter(|(node, after)| !after.is_overfull() && may_take(*node));
        open.min_by(|(_, a), (_, b)| a.fullness().total_cmp(&b.fullness())).map(|(node, _)| node)
    }

    fn give(&mut self, from: &Node, target: usize, bytes: i64) {
        self.fillings[target] = self.fillings[target].with(1, bytes);
        let to = &self.nodes[target];
        let first =
            || Transfer { from: canonical(&from.url), to: canonical(&to.url), users: 0, from_node: from.id };
        self.transfers.entry((from.id, to.id)).or_insert_with(first).users += 1;
    }

    fn into_plan(self) -> Plan {
        Plan { transfers: self.transfers.into_values().collect(), ..Plan::default() }
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    fn node(id: i64, load: i32, capacity: i32) -> Node {
        Node {
            id,
            service_id: 1,
            url: id.to_string(),
            available: 0,
            load,
            capacity,
            downed: 0,
            backoff: 0,
            problem: None,
            own_sync_url: None,
            space: None,
        }
    }

    /// With sizes in gigabytes, and room for far more users.
    fn on_disk(id: i64, load: i32, stored: i64, free: i64) -> Node {
        let space = eyrie_shared::db::Space { stored_bytes: stored << 30, free_bytes: Some(free << 30) };
        Node { space: Some(space), ..node(id, load, 100_000) }
    }

    #[test]
    fn a_few_large_users_leave_a_full_disk_and_no_disk_is_overfilled() {
        let moves = |plan: &Plan| {
            Vec::from_iter(plan.transfers.iter().map(|transfer| (transfer.to.clone(), transfer.users)))
        };
        let (heavy, light, small) = (on_disk(0, 10, 90, 10), on_disk(1, 1000, 1, 99), on_disk(2, 0, 0, 5));
        let plan = Plan::rebalance(&[heavy.clone(), light.clone()]);
        assert_eq!((moves(&plan), &*plan.transfers[0].from), (vec![("1".into(), 5)], "0"));
        let plan = Plan::drain(&heavy, 10, &[small, light]);
        assert_eq!((moves(&plan), plan.without_room), (vec![("1".into(), 9)], 1));
    }

    #[test]
    fn a_drain_fills_the_emptiest_and_counts_who_does_not_fit() {
        let (source, targets) = (node(0, 0, 0), [node(1, 5, 10), node(2, 0, 10)]);
        let counts = |plan: Plan| {
            (plan.transfers.iter().map(|transfer| transfer.users).collect::<Vec<_>>(), plan.without_room)
        };
        assert_eq!(counts(Plan::drain(&source, 7, &targets)), (vec![1, 6], 0));
        assert_eq!(counts(Plan::drain(&source, 20, &targets)), (vec![5, 10], 5));
    }

    #[test]
    fn a_rebalance_levels_random_nodes_and_then_has_nothing_to_do() {
        let mut rng = StdRng::seed_from_u64(11);
        for _ in 0..2000 {
            let mut nodes: Vec<Node> =
                (0..4).map(|id| node(id, rng.random_range(0..40), rng.random_range(0..60))).collect();
            for Transfer { from, to, users, .. } in Plan::rebalance(&nodes).transfers {
                nodes[from.parse::<usize>().unwrap()].load -= users as i32;
                let target = &mut nodes[to.parse::<usize>().unwrap()];
                target.load += users as i32;
                assert!(target.load <= target.capacity);
            }
            assert_eq!(Plan::rebalance(&nodes), Plan::default(), "{nodes:?}");
            let share = |node: &Node, more| f64::from(node.load + more) / f64::from(node.capacity);
            for (giver, taker) in nodes.iter().flat_map(|giver| nodes.iter().map(move |taker| (giver, taker)))
            {
                assert!(
                    giver.load == 0 || taker.load >= taker.capacity || share(taker, 1) >= share(giver, 0),
                    "{nodes:?}"
                );
            }
        }
    }
}
