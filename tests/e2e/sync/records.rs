//! Mozilla's rules for user records and for allocation.

use futures_util::future::join_all;

use crate::support::mozilla::{Mozilla, NODE, SECRET, payload, token};
use crate::support::*;

#[tokio::test]
async fn the_token_has_mozillas_fields() {
    let mozilla = Mozilla::new().await;
    let user = "0123456789abcdef0123456789abcdef";
    let answer = mozilla.ask(user, 1234, 1234, "aaaa").await;
    let (text, reply) = (answer.text.clone(), answer.ok());
    let (id, hashed) = (reply["id"].as_str().unwrap(), "4048002ec5ff2ec0ea0d5a8cc577d554");
    let claims = payload(id);
    let key = eyrie_shared::token::TokenKey::new(eyrie_shared::Secret::new(SECRET))
        .derive(id, claims["salt"].as_str().unwrap());
    let fields = format!(
        r#""uid":1,"api_endpoint":"{NODE}/1.5/1","duration":3600,"hashed_fxa_uid":"{hashed}","hashalg":"sha256","node_type":"spanner""#
    );
    assert_eq!(text, format!(r#"{{"id":"{id}","key":"{}",{fields}}}"#, key.expose()));
    let expected = json!({
        "node": NODE, "fxa_kid": "0000000001234-qqo", "fxa_uid": user, "hashed_device_id": "4686278ac62706a391cfe460945f7e48",
        "hashed_fxa_uid": hashed, "expires": mozilla.now() / 1000 + 3600, "uid": 1, "tokenserver_origin": "rust", "salt": claims["salt"],
    });
    assert_eq!(claims, expected);
    for (wish, duration) in [("0", 0), ("12", 12), ("3601", 3600), ("-1", 3600), ("", 3600)] {
        let path = format!("/1.0/sync/1.5?x&duration={wish}");
        assert_eq!(
            send(mozilla.request(&path, &token(user, None), "1234-qqo")).await.ok()["duration"],
            duration
        );
    }
    // With no keys_changed_at, the key id has the generation.
    assert_eq!(
        payload(mozilla.ask("bob", 2345, 0, "bbbb").await.ok()["id"].as_str().unwrap())["fxa_kid"],
        "0000000002345-u7s"
    );
}

#[tokio::test]
async fn what_a_request_stores_under_the_same_client_state() {
    let mozilla = Mozilla::new().await;
    // The stored generation and keys_changed_at, the request's, and those afterwards.
    for (index, (stored, generation, keys, expected)) in [
        (None, None, 0, [Some(0), None]),
        (None, Some(0), 9, [Some(0), Some(9)]),
        (None, Some(5), 9, [Some(5), Some(9)]),
        (Some("5, 5"), Some(7), 5, [Some(7), Some(5)]),
        (Some("9, 5"), Some(9), 7, [Some(9), Some(7)]),
        (Some("5, 5"), None, 7, [Some(7), Some(7)]),
        (Some("5, NULL"), None, 7, [Some(7), Some(7)]),
        (Some("9, 5"), None, 7, [Some(9), Some(7)]),
        (Some("5, 7"), None, 7, [Some(5), Some(7)]),
        (Some("5, NULL"), Some(6), 9, [Some(6), Some(9)]),
        (Some("5, 0"), Some(6), 0, [Some(6), Some(0)]),
        (Some("5, NULL"), None, 0, [Some(5), None]),
    ]
    .into_iter()
    .enumerate()
    {
        let user = format!("user{index}");
        let before = stored.map(|stored| mozilla.add_user(&user, &format!("{stored}, 'aaaa', 1, NULL, 1")));
        let uid = mozilla.uid(&user, generation, keys, "aaaa").await;
        assert_eq!((&mozilla.row(uid)[..2], before.unwrap_or(uid)), (&expected[..], uid), "case {index}");
    }
    let is_same_user = mozilla.uid("USER0", None, 0, "aaaa").await == 1;
    assert_eq!(
        is_same_user,
        mozilla.db.pick(true, true, false),
        "an email's case counts as in Mozilla's server"
    );
}

#[tokio::test]
async fn a_new_client_state_is_a_new_uid_on_the_same_node() {
    let mozilla = Mozilla::new().await;
    mozilla.set_nodes(&["9, 0, 9, 0, 0", "9, 0, 9, 0, 0"]);
    let first = mozilla.uid("alice", 1, 1, "").await;
    mozilla.db.sql("UPDATE nodes SET downed = 1, backoff = 1, capacity = 0 WHERE id = 1");
    let second = mozilla.ask("alice", 2, 2, "aaaa").await.ok();
    assert_eq!(second["api_endpoint"], "https://n1/1.5/2");
    assert_eq!(
        [mozilla.row(first), mozilla.row(2)],
        [[Some(1), Some(1), Some(mozilla.now())], [Some(2), Some(2), None]]
    );
    assert_eq!(mozilla.db.column("current_load", "nodes ORDER BY id"), [1, 0]);

    // States from before the last 20 rows are forgotten.
    for change in 3..=22 {
        mozilla.manual.advance(1);
        mozilla.uid("alice", change, change, &format!("{change:02x}")).await;
    }
    assert_eq!(mozilla.ask("alice", 30, 30, "03").await.outcome(), (401, "invalid-client-state"));
    mozilla.uid("alice", 30, 30, "aaaa").await;
    assert_eq!(mozilla.db.count("users WHERE replaced_at IS NULL"), 1);
}

#[tokio::test]
async fn the_current_row_is_the_highest_generation_and_the_others_are_repaired() {
    let mozilla = Mozilla::new().await;
    let rows = ["5, 5, 'aaaa', 300", "9, 5, 'aaaa', 100", "9, 5, 'aaaa', 200", "9, 5, 'aaaa', 200"];
    let uids = rows.map(|row| mozilla.add_user("alice", &format!("{row}, NULL, 1")));
    assert_eq!(mozilla.ask("alice", 8, 5, "aaaa").await.outcome(), (401, "invalid-generation"));
    assert_eq!(uids.map(|uid| mozilla.row(uid)[2]), [Some(200), Some(200), Some(200), None]);
    assert_eq!(mozilla.uid("alice", 9, 5, "aaaa").await, uids[3]);
}

#[tokio::test]
async fn a_replaced_or_nodeless_row_is_copied_and_a_retired_one_is_not() {
    let mozilla = Mozilla::plan().await.with("TOKENSERVER__ALLOW_NEW_USERS", false).launch().await;
    for (user, replaced_and_node) in [("replaced", "7, 1"), ("nodeless", "NULL, 99")] {
        let old = mozilla.add_user(user, &format!("5, 4, 'aaaa', 1, {replaced_and_node}"));
        assert_eq!(mozilla.uid(user, None, 4, "aaaa").await, old + 1);
        assert_eq!(mozilla.row(old + 1), [Some(5), Some(4), None]);
        assert_eq!(mozilla.uid(user, None, 4, "aaaa").await, old + 1);
        assert!(mozilla.row(old)[2].is_some());
    }
    assert_eq!(mozilla.db.column("current_load", "nodes"), [2]);

    let retired = mozilla.add_user("retired", &format!("{}, 4, 'aaaa', 1, 7, 1", i64::MAX));
    for (generation, keys, state) in [(Some(5), 4, "aaaa"), (None, 4, "aaaa"), (None, 9, "bbbb")] {
        assert_eq!(
            mozilla.ask("retired", generation, keys, state).await.outcome(),
            (401, "invalid-generation")
        );
    }
    assert_eq!(mozilla.ask("retired", 9, 9, "bbbb").await.outcome(), (401, "invalid-client-state"));
    assert_eq!(mozilla.uid("retired", i64::MAX, 4, "aaaa").await, retired);
}

#[tokio::test]
async fn a_race_leaves_one_row() {
    let mozilla = Mozilla::new().await;
    for (change, state) in [(1, "aaaa"), (2, "bbbb")] {
        assert_eq!(
            join_all((0..16).map(|_| mozilla.uid("alice", change, change, state))).await,
            [change; 16]
        );
    }
    assert_eq!((mozilla.db.count("users"), mozilla.db.column("current_load", "nodes")), (2, vec![1]));
}

#[tokio::test]
async fn allocation() {
    let mozilla = Mozilla::new().await;
    // Each node's available, current_load, capacity, downed and backoff; the chosen one; `available` afterwards.
    let cases: [(&[&str], Option<i64>, &[i64]); 8] = [
        (
            &["0, 0, 9, 0, 0", "9, 9, 9, 0, 0", "9, 0, 9, 1, 0", "9, 0, 9, 0, 1", "9, 8, 9, 0, 0"],
            Some(5),
            &[0, 9, 9, 9, 8],
        ),
        // By the plain ratio, the first would win.
        (&["9, 100, 1000, 0, 0", "9, 3, 10, 0, 0"], Some(2), &[9, 8]),
        (&["9, 1, 99, 0, 0", "1, 0, 1, 0, 0", "9, -1, 99, 0, 0"], Some(2), &[9, 0, 9]),
        (
            &[
                "0, 99, 100, 0, 0",
                "0, 90, 100, 0, 0",
                "0, 80, 81, 0, 0",
                "0, 70, 71, 0, 1",
                "0, 60, 61, 1, 0",
            ],
            Some(2),
            &[1, 9, 1, 1, 0],
        ),
        (&["0, 0, 4, 0, 0"], None, &[0]),
        (&["0, 0, 5, 0, 0"], Some(1), &[0]),
        (&["0, 0, 100, 0, 1"], None, &[10]),
        (&["5, 7, 7, 0, 0"], None, &[5]),
    ];
    for (index, (nodes, chosen, available)) in cases.into_iter().enumerate() {
        mozilla.set_nodes(nodes);
        let mut loads = mozilla.db.column("current_load", "nodes ORDER BY id");
        let answer = mozilla.ask(&format!("user{index}"), 1, 1, "aaaa").await;
        assert_eq!(answer.code, if chosen.is_some() { 200 } else { 503 }, "case {index}");
        assert_eq!(
            mozilla.db.column("nodeid", &format!("users WHERE email = 'user{index}@fxa'")).pop(),
            chosen,
            "case {index}"
        );
        chosen.into_iter().for_each(|id| loads[id as usize - 1] += 1);
        assert_eq!(
            ["current_load", "available"].map(|column| mozilla.db.column(column, "nodes ORDER BY id")),
            [&loads, available],
            "case {index}"
        );
    }

    let generous = Mozilla::plan().await.with("TOKENSERVER__NODE_CAPACITY_RELEASE_RATE", 0.5).launch().await;
    generous.set_nodes(&["0, 0, 100, 0, 0"]);
    generous.uid("alice", 1, 1, "aaaa").await;
    assert_eq!(generous.db.column("available", "nodes"), [49]);
}

#[tokio::test]
async fn a_spanner_node_takes_everyone() {
    let mozilla = Mozilla::plan().await.with("TOKENSERVER__SPANNER_NODE_ID", 2).launch().await;
    assert_eq!(mozilla.ask("alice", 1, 1, "aaaa").await.code, 503);
    mozilla.set_nodes(&["9, 0, 9, 0, 0", "3, 5, 1, 1, 1"]);
    mozilla.uid("alice", 1, 1, "aaaa").await;
    mozilla.add_user("bob", "1, 1, 'aaaa', 1, NULL, 1");
    mozilla.uid("bob", 2, 2, "bbbb").await;
    assert_eq!(mozilla.db.column("nodeid", "users WHERE replaced_at IS NULL"), [2, 2]);
    assert_eq!(
        ["current_load", "available"].map(|column| mozilla.db.column(column, "nodes ORDER BY id")),
        [[0, 6], [9, 3]]
    );
}
