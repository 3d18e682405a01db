//! Leaderboards: their rules, their ranks, and their definitions.

use std::sync::Arc;

use axum::extract::State;
use eyrie_node::{Context, Error, Extension, Setup, User};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::*;

/// Runs `eyrie leaderboards`, which needs a node's settings.
pub async fn operate(cluster: &Cluster, command: &str) -> Result<String, String> {
    let words: Vec<String> = command.split(' ').map(|word| word.replace('_', " ")).collect();
    let arguments =
        ["leaderboards", "--config", "node0.toml"].into_iter().chain(words.iter().map(String::as_str));
    eyrie(cluster.folder(), &arguments.collect::<Vec<_>>()).await
}

/// Submits under the name `u` and the uid, and gives the score that is kept.
pub async fn submit(user: &Session, board: &str, score: i64) -> i64 {
    let body = json!({"score": score, "name": format!("u{}", user.uid)});
    user.post(&format!("/leaderboards/{board}"), body).await.ok()["score"].as_i64().unwrap()
}

/// Waits until a page is `expected`, such as `1 u2 50, 2 u1 40`.
pub async fn shows(user: &Session, path: &str, expected: &str) {
    let mut last = String::new();
    eventually(&format!("{path} shows {expected}"), async || {
        let page = user.get(&format!("/leaderboards/{path}")).await.json;
        let entry = |entry: &Value| {
            format!("{} {} {}", entry["rank"], entry["name"].as_str().unwrap_or("-"), entry["score"])
        };
        let shown = page["entries"]
            .as_array()
            .map_or(page.to_string(), |entries| entries.iter().map(entry).collect::<Vec<_>>().join(", "));
        if std::mem::replace(&mut last, shown.clone()) != shown {
            println!("{path}: {shown}");
        }
        shown == expected
    })
    .await;
}

pub async fn players<const N: usize>(cluster: &Cluster) -> [Session; N] {
    let mut sessions = Vec::new();
    for uid in 1..=N {
        sessions.push(cluster.login(&format!("u{uid}")).await);
    }
    sessions.try_into().ok().unwrap()
}

#[tokio::test]
async fn each_board_keeps_what_it_was_told_to_and_an_unchanged_score_keeps_its_place_in_a_tie() {
    let cluster = Cluster::of(2).await;
    let [one, two, three] = players(&cluster).await;
    for (board, options, scores, kept) in [
        ("best", "", [5, 3, 7], [5, 5, 7]),
        ("fastest", " --order ASC", [5, 7, -3], [5, 5, -3]),
        ("latest", " --keep latest", [5, 3, 7], [5, 3, 7]),
        ("sum", " --keep sum", [5, -3, 7], [5, 2, 9]),
    ] {
        operate(&cluster, &format!("add {board}{options}")).await.unwrap();
        for (score, kept) in scores.into_iter().zip(kept) {
            assert_eq!(submit(&two, board, score).await, kept, "{board}");
        }
        let (tied, worse) = (kept[2], if board == "fastest" { 0 } else { 1 });
        submit(&one, board, tied).await;
        assert_eq!(submit(&two, board, if board == "sum" { 0 } else { tied }).await, tied);
        // This comes last, so it shows only when all before it on its shard do.
        submit(&three, board, worse).await;
        shows(&one, board, &format!("1 u2 {tied}, 2 u1 {tied}, 3 u3 {worse}")).await;
        shows(&one, &format!("{board}?around=me&limit=1"), &format!("2 u1 {tied}")).await;
    }
}

#[tokio::test]
async fn an_entry_shows_a_name_and_metadata_and_nothing_of_the_account() {
    let cluster = Cluster::of(1).await;
    let [one, two] = players(&cluster).await;
    operate(&cluster, "add b --keep sum").await.unwrap();
    let first = json!({"score": 2.0, "name": "<b>'🦅", "metadata": {"level": 3}}).to_string();
    for _ in 0..2 {
        let answer =
            send(one.request("POST", "/leaderboards/b", &first).header("idempotency-key", "k")).await;
        assert_eq!(answer.ok(), json!({"score": 2}));
    }
    one.post("/leaderboards/b", json!({"score": 1})).await.ok();
    shows(&two, "b", "1 <b>'🦅 3").await;
    let entry = json!({"rank": 1, "name": "<b>'🦅", "score": 3, "metadata": {"level": 3}, "you": false});
    assert_eq!(
        two.get("/leaderboards/b").await.ok(),
        json!({"entries": [entry], "next": null, "resets_at": null})
    );
    assert_eq!(one.get("/leaderboards/b").await.ok()["entries"][0]["you"], true);
    shows(&two, "b?around=me", "").await;
    shows(&two, "b?period=previous", "").await;
    let exported = json!([{"leaderboard": "b", "period_start": null, "score": 3, "name": "<b>'🦅", "metadata": {"level": 3}}]);
    assert_eq!(one.get("/export").await.ok()["leaderboards"], exported);

    one.post("/leaderboards/b", json!({"score": 1, "name": null, "metadata": null})).await.ok();
    shows(&two, "b", "1 - 4").await;
    for user in [&one, &two] {
        assert_eq!(user.call("DELETE", "/leaderboards/b", "").await.code, 204);
    }
    shows(&two, "b", "").await;
    assert_eq!(submit(&one, "b", 1).await, 1);
}

#[tokio::test]
async fn bad_input_is_refused_with_its_cause() {
    let cluster = Cluster::of(1).await;
    let ([one], largest) = (players(&cluster).await, (1_i64 << 53) - 1);
    for (command, cause) in [
        ("add b --reset 0_0_*_*", "five cron fields"),
        ("add b --reset 0_0_0_*_*_*", "five cron fields"),
        ("add b --reset 0_0_30_2_*", "never comes"),
        ("add b --reset _", "five cron fields"),
        ("add ..", "is not `.`"),
        ("remove b", "no leaderboard \"b\""),
    ] {
        assert!(operate(&cluster, command).await.unwrap_err().contains(cause), "{command}");
    }
    assert!(cluster.eyrie("leaderboards list").await.unwrap_err().contains("no [commons]"));
    for _ in 0..2 {
        operate(&cluster, "add b --keep sum").await.unwrap();
    }
    assert!(operate(&cluster, "add b").await.unwrap_err().contains("other options"));

    for (body, cause) in [
        (json!({}), "`score`"),
        (json!({"score": "1"}), "`score`"),
        (json!({"score": 1.5}), "`score`"),
        (json!({"score": largest + 1}), "`score`"),
        (json!({"score": 1, "name": 5}), "`name`"),
        (json!({"score": 1, "name": "x".repeat(65)}), "64 characters"),
        (json!({"score": 1, "metadata": []}), "`metadata`"),
        (json!({"score": 1, "metadata": {"t": "x".repeat(2048)}}), "2048 bytes"),
    ] {
        one.post("/leaderboards/b", body).await.refused(400, "invalid-request", cause);
    }
    for value in ["1e400", r#""\ud800""#] {
        let body = format!(r#"{{"score":1,"metadata":{{"a":{value}}}}}"#);
        one.call("POST", "/leaderboards/b", body).await.refused(400, "invalid-request", "`metadata`");
    }
    for query in ["around=you", "period=next", "limit=0", "cursor=abc"] {
        one.get(&format!("/leaderboards/b?{query}")).await.refused(
            400,
            "invalid-request",
            query.split('=').next().unwrap(),
        );
    }
    for method in ["GET", "POST", "DELETE"] {
        one.call(method, "/leaderboards/B", "").await.refused(404, "not-found", "no leaderboard");
    }
    assert_eq!(submit(&one, "b", -largest).await, -largest);
    one.post("/leaderboards/b", json!({"score": -1})).await.refused(409, "number-at-limit", "sum");
    shows(&one, "b", &format!("1 u1 -{largest}")).await;
}

#[tokio::test]
async fn every_way_of_asking_gives_the_same_rank_after_new_scores_and_a_restart() {
    let mut cluster = Cluster::of(1).await;
    operate(&cluster, "add b --keep latest").await.unwrap();
    // More than one range of the counts holds, with many ties.
    let users: Vec<Session> = (1..=600).map(|uid| cluster.token_for(0, uid, 0)).collect();
    let (mut random, mut ranking) = (StdRng::seed_from_u64(1), Vec::<(usize, i64)>::new());
    for round in 0..2 {
        for (index, user) in users.iter().enumerate().filter(|(index, _)| round == 0 || index % 3 == 0) {
            let score = submit(user, "b", random.random_range(-20..20) + round * 10).await;
            if !ranking.contains(&(index, score)) {
                ranking.retain(|(other, _)| *other != index);
                ranking.insert(ranking.partition_point(|(_, other)| *other >= score), (index, score));
            }
        }
        if round == 1 {
            cluster.restart(Role::Node(0)).await;
        }
        let lines: Vec<String> = (1..)
            .zip(&ranking)
            .map(|(rank, (index, score))| format!("{rank} u{} {score}", index + 1))
            .collect();
        shows(&users[0], "b?limit=1000", &lines.join(", ")).await;
        for place in [0, 1, 255, 256, 300, 598, 599_usize] {
            let first = place.saturating_sub(2).min(595);
            shows(&users[ranking[place].0], "b?around=me&limit=5", &lines[first..first + 5].join(", ")).await;
        }
        let paged = cluster.client("u1").board("b").entries().into_vec().await.unwrap();
        let paged: Vec<String> = paged
            .into_iter()
            .map(|entry| format!("{} {} {}", entry.rank, entry.name.unwrap(), entry.score))
            .collect();
        assert_eq!(paged, lines);
    }
    assert!(cluster.commons.count("eyrie_entry_counts WHERE tier = 0") > 2);
}

#[tokio::test]
async fn a_reset_starts_afresh_and_keeps_the_last_standings_for_one_period() {
    let mut cluster = Cluster::of(1).await;
    operate(&cluster, "add daily --reset 0_0_*_*_*").await.unwrap();
    let midnight = (cluster.clock.seconds() / 86_400 + 1) * 86_400;
    cluster.manual.advance(midnight - 1 - cluster.clock.seconds());
    let [one, two] = players(&cluster).await;
    submit(&one, "daily", 9).await;
    submit(&two, "daily", 8).await;
    shows(&one, "daily", "1 u1 9, 2 u2 8").await;
    let first_page = one.get("/leaderboards/daily?limit=1").await.ok();
    assert_eq!(first_page["resets_at"], midnight);

    cluster.manual.advance(1);
    shows(&one, "daily", "").await;
    assert_eq!(submit(&one, "daily", 2).await, 2);
    shows(&one, "daily", "1 u1 2").await;
    shows(&two, "daily?period=previous&around=me&limit=1", "2 u2 8").await;
    shows(&one, &format!("daily?cursor={}", first_page["next"].as_str().unwrap()), "2 u2 8").await;

    cluster.manual.advance(86_400);
    cluster.restart(Role::Node(0)).await;
    let previous = cluster.client("u1").board("daily").previous().top(10).await.unwrap();
    assert_eq!(
        (previous.entries.len(), previous.entries[0].score, previous.resets_at),
        (1, 2, Some(midnight as u64 + 2 * 86_400))
    );
    let rows = || {
        [
            cluster.nodes[0].shard.count("eyrie_scores"),
            cluster.commons.count("eyrie_entries"),
            cluster.commons.count("eyrie_entry_counts"),
        ]
    };
    eventually("the first period is swept", async || rows() == [1, 1, 3]).await;
}

#[tokio::test]
async fn a_removed_board_loses_its_scores_and_a_new_one_of_its_name_starts_empty() {
    let mut cluster = Cluster::of(1).await;
    let [one] = players(&cluster).await;
    operate(&cluster, "add b").await.unwrap();
    submit(&one, "b", 9).await;
    shows(&one, "b", "1 u1 9").await;
    let listed: Value = serde_json::from_str(&operate(&cluster, "list --json").await.unwrap()).unwrap();
    assert_eq!(
        listed,
        json!([{"name": "b", "order": "desc", "keep": "best", "reset": null, "server_only": false, "resets_at": null, "entries": 1}])
    );
    operate(&cluster, "remove b").await.unwrap();
    eventually("the node knows", async || one.post("/leaderboards/b", json!({"score": 1})).await.code == 404)
        .await;
    operate(&cluster, "add b").await.unwrap();
    assert_eq!(submit(&one, "b", 1).await, 1);
    shows(&one, "b", "1 u1 1").await;
    cluster.restart(Role::Node(0)).await;
    eventually("the sweep", async || {
        [cluster.nodes[0].shard.count("eyrie_scores"), cluster.commons.count("eyrie_entries")] == [1, 1]
    })
    .await;
}

struct Referee;

impl Extension for Referee {
    fn name(&self) -> &'static str {
        "referee"
    }

    fn start(&self, setup: &mut Setup) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let win = async |State(node): State<Context>, user: User| -> Result<String, Error> {
            let (score, now, winner) = (
                eyrie_node::Score::new(3).name("Winner").metadata(&json!({"fair": true}))?,
                node.now(),
                user.clone(),
            );
            Ok(node.write(&user, move |conn| score.submit(conn, &winner, "wins", now)).await?.to_string())
        };
        setup.route("/win", axum::routing::post(win));
        Ok(())
    }
}

#[tokio::test]
async fn only_an_extension_submits_to_a_server_only_board() {
    let cluster =
        Cluster::plan(1).adjusted(|_, settings| settings.extensions.add(Arc::new(Referee))).launch().await;
    let [one] = players(&cluster).await;
    assert_eq!(one.post("/win", json!({})).await.code, 404);
    operate(&cluster, "add wins --keep sum --server-only").await.unwrap();
    let refusal = cluster.client("u1").board("wins").submit(&eyrie_client::Score::new(99)).await.unwrap_err();
    assert_eq!(refusal.refusal().map(|refusal| (refusal.code, &*refusal.status)), Some((403, "server-only")));
    assert_eq!([one.post("/win", json!({})).await.ok(), one.post("/win", json!({})).await.ok()], [3, 6]);
    shows(&one, "wins", "1 Winner 6").await;
}
