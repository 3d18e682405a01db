//! The checks for stores that have gone back, and for what a recovery would need.

use eyrie_node_assignment::{Directory, MissingData};

use super::{Findings, Level};

impl Findings {
    pub(super) async fn check_rollbacks(&mut self, directory: &Directory) -> anyhow::Result<()> {
        let (shards, nodes) = (directory.recovery.shards().await?, directory.nodes.list().await?);
        for shard in &shards {
            let is_downed = nodes.iter().any(|node| node.url == shard.url && node.downed);
            if let Some(problem) = shard.problem {
                let level = if is_downed { Level::Warning } else { Level::Error };
                self.add(level, &format!("node {}", shard.url), format!("it {problem}"));
            }
        }
        if directory.store.needs_recovery().await? {
            let detail = "nobody can sign up until a token server or `eyrie recover` has reached each node that is not marked down";
            self.add(Level::Warning, "recovery", detail);
        }

        let unsealed: Vec<&str> =
            shards.iter().filter(|shard| !shard.is_sealed).map(|shard| shard.url.as_str()).collect();
        let is_rotating = directory.settings().master_secrets.len() > 1;
        match (unsealed.join(", ").as_str(), is_rotating) {
            ("", true) => self.add(
                Level::Ok,
                "seals",
                "all are under the first of `master_secrets`; one that is being retired may go once its tokens have expired",
            ),
            ("", false) if shards.is_empty() => {}
            ("", false) => self.add(Level::Ok, "seals", "the shards know their users, so the directory can be rebuilt"),
            (urls, true) => self.add(
                Level::Warning,
                "seals",
                format!("keep all `master_secrets` until a running token server has resealed the users of {urls}"),
            ),
            (urls, false) => self.add(Level::Warning, "seals", format!("a running token server has yet to seal the users of {urls}")),
        }

        let MissingData { count, uids } = directory.users.missing_data().await?;
        if count > 0 {
            let detail = format!(
                "{count} user(s), such as uid(s) {uids:?}, get 503, since their shard went back to before their data came, or a restore was interrupted; \
                 `eyrie users restore UID --from latest` brings it back, and `eyrie users move UID --to URL --abandon-data` gives it up"
            );
            self.add(Level::Error, "missing data", detail);
        }
        for (identity, uids) in directory.users.duplicates().await? {
            let detail = format!(
                "{identity:?} has the uids {uids:?}, and signs in to only one; `eyrie users delete` removes the one that they do not need"
            );
            self.add(Level::Warning, "two accounts", detail);
        }
        Ok(())
    }
}
