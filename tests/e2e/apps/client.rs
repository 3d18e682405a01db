use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::response::Response;
use eyrie_client::{Client, Error, Identity, Request};
use futures_util::future::join_all;

use crate::support::*;

/// A cluster whose node's replies pass through `meddle`, with their number.
async fn behind(meddle: fn(usize, Response) -> Response) -> (Cluster, StandIn) {
    let mut cluster = Cluster::plan(1);
    let (inside, count) = (local(cluster.nodes[0].port), Arc::new(AtomicUsize::new(0)));
    let proxy = StandIn::waiting(move |received| {
        let (inside, is_probe) = (inside.clone(), received.uri.path().starts_with("/__internal__"));
        let turn = (!is_probe).then(|| count.fetch_add(1, SeqCst));
        async move {
            let real = received.forward(&inside).await;
            match turn {
                Some(turn) => meddle(turn, real),
                None => real,
            }
        }
    });
    let proxy = proxy.await;
    cluster.nodes[0].url.clone_from(&proxy.url);
    (cluster.launch().await, proxy)
}

#[tokio::test]
async fn one_token_serves_all_requests_until_it_is_refused() {
    let cluster = Cluster::of(1).await;
    let (fetches, assertion, manual) =
        (Arc::new(AtomicUsize::new(0)), cluster.signer.jwt(&cluster.claims("alice")), cluster.manual.clone());
    let counter = Arc::clone(&fetches);
    let identity = Identity::from_fn(move || {
        counter.fetch_add(1, SeqCst);
        std::future::ready(Ok::<_, std::io::Error>(assertion.clone()))
    });
    let alice = Client::builder(&cluster.token_server, identity).clock(move || manual.now()).build().unwrap();
    let burst = async || {
        join_all((0..10).map(|_| alice.increment())).await.into_iter().map(|game| game.unwrap().number).max()
    };
    assert_eq!((burst().await, fetches.load(SeqCst)), (Some(10), 1));
    cluster.manual.advance(3600);
    assert_eq!((burst().await, fetches.load(SeqCst)), (Some(20), 2));
    cluster.eyrie("users revoke 1").await.unwrap();
    assert_eq!((burst().await, fetches.load(SeqCst)), (Some(30), 3));
    cluster.eyrie("users block 1").await.unwrap();
    assert_eq!(alice.game().await.unwrap_err().refusal().unwrap().status, "blocked");
    assert!(!format!("{alice:?} {:?}", alice.token().await).contains(alice.token().await.unwrap().key()));
}

#[tokio::test]
async fn a_clock_that_is_an_hour_off_is_corrected_once() {
    let (cluster, proxy) = behind(|_, reply| reply).await;
    let manual = cluster.manual.clone();
    let alice = cluster
        .client_builder("alice")
        .clock(move || manual.now() - Duration::from_secs(3600))
        .build()
        .unwrap();
    for number in 1..=3 {
        assert_eq!(alice.increment().await.unwrap().number, number);
    }
    assert_eq!(proxy.received("/increment").len(), 4);
}

#[tokio::test]
async fn an_increment_whose_replies_are_lost_counts_once() {
    let (cluster, proxy) =
        behind(|turn, real| [502, 503].get(turn).map_or(real, |&code| reply(code, json!({})))).await;
    assert_eq!(cluster.client("alice").increment().await.unwrap().number, 1);
    assert_eq!((proxy.received("/increment").len(), cluster.login("alice").await.number().await), (3, 1));
}

#[tokio::test]
async fn a_reply_that_was_tampered_with_is_refused() {
    let (cluster, _proxy) = behind(|turn, mut real| {
        match turn {
            0 => drop(real.headers_mut().remove("server-authorization")),
            _ => *real.body_mut() = r#"{"number":9,"highest":9}"#.into(),
        }
        real
    })
    .await;
    for _ in 0..2 {
        assert!(matches!(cluster.client("alice").game().await, Err(Error::UnsignedReply)));
    }
}

#[tokio::test]
async fn patience_ends() {
    let (cluster, _proxy) = behind(|_, _| reply(503, json!({}))).await;
    let alice = cluster.client_builder("alice").patience(Duration::from_millis(300)).build().unwrap();
    assert_eq!(alice.game().await.unwrap_err().refusal().unwrap().code, 503);
    let nowhere = Client::new(&local(free_ports(1)), Identity::dev_user("alice")).unwrap();
    assert!(matches!(nowhere.game().await, Err(Error::Unreachable { .. })));
}

#[tokio::test]
async fn the_typed_calls() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.client("alice");
    assert_eq!(alice.save_game(7, Some("Al")).await.unwrap().highest, 7);
    assert_eq!(alice.leaderboard().await.unwrap()[0].name.as_deref(), Some("Al"));
    let etag = alice.put_preferences("ui", &json!({"a": 1}), None).await.unwrap();
    assert_eq!(
        alice.patch_preferences::<Value>("ui", &json!({"b": 2}), Some(&etag)).await.unwrap().value,
        json!({"a": 1, "b": 2})
    );
    assert_eq!(alice.delete_preferences("ui", Some(&etag)).await.unwrap_err().refusal().unwrap().code, 412);
    assert_eq!(
        alice.send(Request::new("get", "preferences/ui").header("If-None-Match", "*")).await.unwrap().code(),
        304
    );
    assert!(
        alice.delete_preferences("ui", None).await.unwrap()
            && !alice.delete_preferences("ui", None).await.unwrap()
    );
    assert!(matches!(alice.preferences::<Value>("..").await, Err(Error::InvalidRequest(_))));
    alice.erase().await.unwrap();
    assert_eq!(alice.export().await.unwrap()["game"]["number"], 0);
}
