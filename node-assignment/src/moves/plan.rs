//! How many users should go from which node to which.

use serde::Serialize;

use crate::error::DirectoryError;
use crate::nodes::placement::emptiest;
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
                "the other healthy nodes lack room for {users} user(s); add a node, or raise a capacity"
            ))),
        }
    }

    /// Spreads `users` of `source` over `targets`, as if each were a new user.
    pub(crate) fn drain(source: &Node, users: i64, targets: &[Node]) -> Self {
        let mut after = targets.to_vec();
        let mut without_room = users;
        while let Some(id) = emptiest(after.iter()).map(|node| node.id).filter(|_| without_room > 0) {
            after.iter_mut().filter(|node| node.id == id).for_each(|node| node.load += 1);
            without_room -= 1;
        }
        let gains =
            targets.iter().zip(&after).map(|(before, after)| (before, i64::from(after.load - before.load)));
        let transfers =
            gains.filter(|(_, gain)| *gain > 0).map(|(target, gain)| transfer(source, target, gain));
        Self { transfers: transfers.collect(), without_room, left_out: Vec::new() }
    }

    /// Gives each of `nodes` the same share of its capacity, in as few moves as that takes.
    pub(crate) fn rebalance(nodes: &[Node]) -> Self {
        let capacity = |node: &Node| i128::from(node.capacity.max(0));
        let room: i128 = nodes.iter().map(capacity).sum();
        let users = nodes.iter().map(|node| i128::from(node.load.max(0))).sum::<i128>().min(room);
        if room == 0 {
            return Self::default();
        }
        // Users above the node's fair share, rounded down.
        let mut excess: Vec<(&Node, i64)> = nodes
            .iter()
            .map(|node| (node, (i128::from(node.load.max(0)) - users * capacity(node) / room) as i64))
            .collect();
        // Rounding leaves a few users over. They stay where they are, if they can.
        let mut spare = users - nodes.iter().map(|node| users * capacity(node) / room).sum::<i128>();
        excess.sort_by_key(|(node, excess)| (-excess, node.id));
        for (_, excess) in excess.iter_mut().filter(|(node, _)| users * capacity(node) % room != 0) {
            *excess -= i64::from(spare > 0);
            spare -= 1;
        }
        let (givers, mut takers): (Vec<_>, Vec<_>) = excess.into_iter().partition(|(_, excess)| *excess > 0);
        let mut transfers = Vec::new();
        for (giver, mut surplus) in givers {
            for (taker, excess) in &mut takers {
                let users = surplus.min(-*excess);
                if users > 0 {
                    transfers.push(transfer(giver, taker, users));
                    (surplus, *excess) = (surplus - users, *excess + users);
                }
            }
        }
        Self { transfers, ..Self::default() }
    }
}

fn transfer(from: &Node, to: &Node, users: i64) -> Transfer {
    Transfer { from: canonical(&from.url), to: canonical(&to.url), users, from_node: from.id }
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
        }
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
            let (users, room) =
                nodes.iter().fold((0, 0), |(users, room), node| (users + node.load, room + node.capacity));
            for node in nodes.iter().filter(|_| users <= room) {
                let fair = f64::from(users) * f64::from(node.capacity) / f64::from(room);
                assert!((f64::from(node.load) - fair).abs() < 1.0, "{nodes:?}");
            }
        }
    }
}
