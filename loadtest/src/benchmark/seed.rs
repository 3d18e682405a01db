//! Filling stores by plain SQL, since a million sign-ups would take minutes.

use diesel::RunQueryDsl;
use diesel::connection::SimpleConnection;
use diesel::dsl::sql;
use diesel::sql_types::BigInt;
use eyrie_shared::db::Dialect;

use crate::cluster::Cluster;

/// Puts the users `u1` to `u{count}` on the first node, each with a number of 0.
pub(super) fn users(cluster: &Cluster, count: usize) -> anyhow::Result<()> {
    let (numbers, url) = (numbers(0, count), cluster.node_url(0));
    let users = format!(
        "INSERT INTO users SELECT n, service, CONCAT('u', n, '@load'), 0, '', 1, NULL, id, NULL FROM {numbers}, nodes WHERE node = '{url}' ORDER BY n;
         INSERT INTO eyrie_accounts SELECT uid, 0, 0, 0, '{url}', NULL, FALSE, FALSE, 0, 0, 0, 0 FROM users;
         UPDATE nodes SET current_load = {count} WHERE node = '{url}'"
    );
    cluster.sql("directory", &users)?;
    let games = format!(
        "INSERT INTO gates (uid, state, epoch, reason, move_number, step, writes) SELECT n, 0, 0, 0, 0, 0, 1 FROM {numbers} ORDER BY n;
         INSERT INTO games (uid, number, listed) SELECT uid, 0, TRUE FROM gates"
    );
    cluster.sql("node1", &games)
}

/// Gives each user on the first node a preference set of 10 KiB.
pub(super) fn preferences(cluster: &Cluster) -> anyhow::Result<()> {
    let set = format!(r#"'{{"text":"{}"}}'"#, "x".repeat(10_229));
    cluster
        .sql("node1", &format!("INSERT INTO preferences SELECT uid, 'load', 'etag', 10240, {set} FROM gates"))
}

/// Adds the collections from `after + 1` to `last`, all in the category `TOOLS`.
pub(super) fn collections(cluster: &Cluster, after: usize, last: usize) -> anyhow::Result<()> {
    let columns = "id, owner, size, published_at, views, installations, category, author, name, icon, community, description, packages";
    let id = match cluster.connect("commons")?.dialect() {
        Dialect::Sqlite | Dialect::Mysql => "n",
        Dialect::Postgres => "n::text::bytea",
    };
    let values =
        format!("{id}, n, 9, n, n % 1000 * 7919 % 1000, 0, 'TOOLS', 'a', 'b', 'c', FALSE, '', '[\"d\"]'");
    cluster.sql(
        "commons",
        &format!("INSERT INTO collections ({columns}) SELECT {values} FROM {}", numbers(after, last)),
    )
}

/// Fills the first node's leaderboards, each of which is named for its size. A board gets each score
/// below its size once, in a scattered order.
pub(super) fn scores(cluster: &Cluster, sizes: [usize; 2]) -> anyhow::Result<()> {
    const FIRST_UID: usize = 1_000_000;
    let mut shard = cluster.connect("node1")?;
    let mut boards = Vec::new();
    for size in sizes {
        let id = sql::<BigInt>(&format!("SELECT id FROM eyrie_known_leaderboards WHERE name = '{size}'"));
        boards.push((size, id.get_result::<i64>(&mut shard)?));
    }
    for first in (0..sizes[1]).step_by(1000) {
        let (mut players, mut scores) = (Vec::new(), Vec::new());
        for number in first..sizes[1].min(first + 1000) {
            let uid = FIRST_UID + number;
            players.push(format!("({uid}, 0, {uid}, 1)"));
            for (size, board) in boards.iter().filter(|(size, _)| number < *size) {
                let score = number * 7919 % size;
                let place = format!("{:014x}{:022x}{uid:012x}", (1 << 53) - score, 1);
                scores.push(format!("({uid}, {board}, 0, '{place}', {score}, 'Player {number}', NULL)"));
            }
        }
        shard.batch_execute(&format!(
            "INSERT INTO eyrie_scores VALUES {}; INSERT INTO eyrie_players VALUES {}",
            scores.join(","),
            players.join(",")
        ))?;
    }
    Ok(())
}

/// A table of `n` from `after + 1` to `last`, which is a power of ten, in SQL that every database takes.
fn numbers(after: usize, last: usize) -> String {
    let digits = (0..10).map(|digit| format!("SELECT {digit} AS d")).collect::<Vec<_>>().join(" UNION ALL ");
    let (terms, tables): (Vec<_>, Vec<_>) = (0..last.ilog10())
        .map(|place| (format!("t{place}.d * {}", 10_u32.pow(place)), format!("({digits}) t{place}")))
        .unzip();
    format!(
        "(SELECT n FROM (SELECT 1 + {} AS n FROM {}) every WHERE n > {after}) wanted",
        terms.join(" + "),
        tables.join(", ")
    )
}
