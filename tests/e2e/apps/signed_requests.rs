use axum::Router;
use eyrie_node::{Node, NodeOptions, User};

use crate::support::*;

fn signed(url: &str, authorization: &str) -> reqwest::RequestBuilder {
    request("GET", url).header("authorization", authorization)
}

#[tokio::test]
async fn the_signed_address_comes_from_public_url_whether_a_proxy_keeps_or_strips_the_prefix() {
    // The second prefix is also how the node's own paths start.
    for public_url in ["https://Eyrie.Example:443/prefix/", "https://eyrie.example/app"] {
        let mut cluster = Cluster::plan(1);
        cluster.nodes[0].url = public_url.to_owned();
        let cluster = cluster.launch().await;
        let (alice, inside) = (cluster.login("alice").await, local(cluster.nodes[0].port));
        let public = format!("{}/game?x=%2F", alice.endpoint);
        for forwarded in
            [public.replace("https://eyrie.example", &inside), public.replace(alice.node(), &inside)]
        {
            let proxied = signed(&forwarded, &alice.sign("GET", &public, None, 0))
                .header("host", "backend")
                .header("x-forwarded-host", "evil");
            assert_eq!(send(proxied).await.ok()["number"], 0, "{forwarded}");
            let for_the_inside = send(signed(&forwarded, &alice.sign("GET", &forwarded, None, 0))).await;
            for_the_inside.refused(401, "invalid-credentials", "host eyrie.example, port 443");
        }
    }
}

#[tokio::test]
async fn nothing_is_tidied_before_the_check() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    for path in ["/game?", "/game?b=1&a=%7e+%2f&a", "/game?x=/app/1.0/users/99"] {
        alice.get(path).await.ok();
    }
    // Some clients leave an empty query's `?` out of what they sign.
    let url = format!("{}/game", alice.endpoint);
    send(signed(&format!("{url}?"), &alice.sign("GET", &url, None, 0))).await.ok();
    let url = format!("{}/preferences/%7e%2F", alice.endpoint);
    let put = request("PUT", &url).header("authorization", alice.sign("PUT", &url, Some(b"{}"), 0));
    send(put.header("content-type", "Application/JSON ; charset=UTF-8").body("{}")).await.ok();
    assert_eq!(alice.call("HEAD", "/game", "").await.code, 200);
}

#[tokio::test]
async fn a_body_must_be_the_one_that_was_signed() {
    let mut cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let url = format!("{}/game", alice.endpoint);
    let put = |authorization: &str, body: &'static str| {
        send(
            request("PUT", &url)
                .header("authorization", authorization)
                .header("content-type", "application/json")
                .body(body),
        )
    };
    let honest = alice.sign("PUT", &url, Some(br#"{"number":1}"#), 0);
    put(&honest, r#"{"number":9}"#).await.refused(401, "invalid-payload-hash", "does not match");
    put(&honest, "").await.refused(401, "invalid-payload-hash", "does not match");
    put(&alice.sign("PUT", &url, None, 0), r#"{"number":9}"#).await.refused(
        401,
        "invalid-payload-hash",
        "needs a Hawk `hash`",
    );
    assert_eq!(alice.number().await, 0);
    // The tampered copies have not used up the original's nonce.
    put(&honest, r#"{"number":1}"#).await.ok();

    cluster.set("node__allow_unhashed_bodies", true);
    cluster.restart(Role::Node(0)).await;
    put(&alice.sign("PUT", &url, None, 0), r#"{"number":2}"#).await.ok();
    assert_eq!(
        put(&alice.sign("PUT", &url, Some(b"{}"), 0), r#"{"number":3}"#).await.outcome(),
        (401, "invalid-payload-hash")
    );
}

#[tokio::test]
async fn a_request_counts_once_and_a_forgery_uses_up_no_nonce() {
    let mut cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let url = format!("{}/game", alice.endpoint);
    let header = alice.sign("GET", &url, None, 0);
    assert_eq!(
        send(signed(&format!("{url}/leaderboard"), &header)).await.outcome(),
        (401, "invalid-credentials")
    );
    let copies = futures_util::future::join_all((0..8).map(|_| send(signed(&url, &header)))).await;
    assert_eq!(copies.iter().filter(|answer| answer.code == 200).count(), 1);
    assert_eq!(copies.iter().filter(|answer| answer.outcome() == (401, "replayed-nonce")).count(), 7);
    cluster.manual.advance(60);
    assert_eq!(send(signed(&url, &header)).await.outcome(), (401, "replayed-nonce"));

    // Even from the very second of a restart.
    let header = alice.sign("GET", &url, None, 0);
    send(signed(&url, &header)).await.ok();
    cluster.restart(Role::Node(0)).await;
    assert_eq!(send(signed(&url, &header)).await.outcome(), (401, "stale-timestamp"));
    alice.get("/game").await.ok();
}

#[tokio::test]
async fn a_clock_more_than_a_minute_off_is_told_the_time() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    cluster.manual.advance(100);
    let url = format!("{}/game", alice.endpoint);
    for skew in [-60, 60] {
        send(signed(&url, &alice.sign("GET", &url, None, skew))).await.ok();
    }
    for skew in [-3600, -61, 61, 1 << 40] {
        let answer = send(signed(&url, &alice.sign("GET", &url, None, skew))).await;
        assert_eq!(answer.outcome(), (401, "stale-timestamp"));
        let time = eyrie_shared::hawk::challenge_time(
            &eyrie_shared::Secret::new(&alice.key),
            answer.header("www-authenticate"),
        );
        assert_eq!(time, Some(cluster.clock.seconds()));
    }
}

#[tokio::test]
async fn a_token_opens_its_own_uid_on_its_own_node_until_it_expires() {
    let cluster = Cluster::of(2).await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    let aimed_at = async |endpoint: String| Session { endpoint, ..alice.clone() }.get("/game").await;
    for uid in [bob.uid.to_string(), format!("0{}", alice.uid), "%31".to_owned()] {
        aimed_at(format!("{}/app/1.0/users/{uid}", alice.node())).await.refused(
            401,
            "invalid-credentials",
            "another uid",
        );
    }
    aimed_at(alice.endpoint.replace(alice.node(), bob.node())).await.refused(
        401,
        "invalid-credentials",
        "not signed for this node",
    );

    // A stolen node can sign for itself alone.
    let claims =
        json!({"uid": bob.uid, "node": bob.node(), "expires": cluster.clock.seconds() + 60, "salt": "s"});
    let stolen =
        eyrie_shared::token::TokenKey::new(eyrie_shared::Secret::new(cluster.node_secret(0, MASTER)))
            .issue(&claims, "s")
            .unwrap();
    let forged = Session { id: stolen.id, key: stolen.key.expose().to_owned(), ..bob.clone() };
    assert_eq!(forged.get("/game").await.outcome(), (401, "invalid-credentials"));

    let anonymous = get(&format!("{}/game", alice.endpoint)).await;
    assert_eq!(
        (anonymous.outcome(), anonymous.header("www-authenticate")),
        ((401, "invalid-credentials"), "Hawk")
    );
    cluster.manual.advance(3599);
    alice.get("/game").await.ok();
    cluster.manual.advance(1);
    let expired = alice.get("/game").await;
    assert_eq!(expired.outcome(), (401, "expired-token"));
    assert!(expired.header("www-authenticate").starts_with("Hawk "));
}

#[tokio::test]
async fn a_page_on_another_origin_can_read_a_refusal() {
    let cluster = Cluster::of(1).await;
    for url in [
        format!("{}/game", cluster.login("alice").await.endpoint),
        format!("{}/1.0/app/1.0", cluster.token_server),
    ] {
        let preflight = request("OPTIONS", &url)
            .header("origin", "https://page.example")
            .header("access-control-request-method", "PATCH");
        let preflight =
            send(preflight.header("access-control-request-headers", "authorization,if-match")).await;
        assert_eq!(
            (preflight.code, preflight.header("access-control-allow-headers")),
            (200, "authorization,if-match")
        );
        let refusal = send(request("GET", &url).header("origin", "https://page.example")).await;
        assert_eq!((refusal.code, refusal.header("access-control-allow-origin")), (401, "*"));
        for name in ["www-authenticate", "server-authorization", "etag", "retry-after"] {
            assert!(refusal.header("access-control-expose-headers").contains(name));
        }
        assert!(send(request("GET", &url)).await.header("vary").contains("origin"));
    }
}

#[tokio::test]
async fn the_log_names_each_refusal_and_no_secret() {
    let mut cluster =
        Cluster::plan(1).apart().with("log__format", "json").with("log__level", "debug").launch().await;
    let alice = cluster.login("alice").await;
    Session { key: "wrong".into(), ..alice.clone() }.get("/game?secret=hunter2").await;
    let assertion = Signer::ed().jwt(&cluster.claims("alice"));
    send(cluster.token_request(&assertion)).await;

    let log = cluster.process(Role::Node(0)).log() + &cluster.process(Role::TokenServer).log();
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let reasons: Vec<&str> = lines
        .iter()
        .filter(|line| line["code"] == 401)
        .map(|line| line["reason"].as_str().unwrap())
        .collect();
    let expected =
        format!("host 127.0.0.1, port {}, path /app/1.0/users/{}/game", cluster.nodes[0].port, alice.uid);
    assert!(reasons[0].ends_with(&expected) && reasons[1].contains("not signed"), "{reasons:?}");
    for secret in [&alice.id, &alice.key, &assertion, &cluster.node_secret(0, MASTER), MASTER, "hunter2"] {
        assert!(!log.contains(secret), "{log}");
    }
}

#[tokio::test]
async fn the_layer_guards_routes_of_ones_own() {
    let mut cluster = Cluster::plan(1).apart().launch().await;
    cluster.kill(Role::Node(0)).await;
    let own = &cluster.nodes[0];
    let options =
        NodeOptions::new(&own.url, [cluster.node_secret(0, MASTER)], &own.shard.url, &cluster.commons.url);
    let node = Node::open(options).await.unwrap();
    let echo = async |user: User, body: String| format!("{} {:?} {body}", user.uid(), user.device());
    let mine = Router::new().route("/echo", axum::routing::post(echo)).route_layer(node.hawk_layer());
    let app = Router::new().nest("/app/1.0/users/{uid}", mine).merge(node.router());
    tokio::spawn(
        axum::serve(tokio::net::TcpListener::bind(("127.0.0.1", own.port)).await.unwrap(), app).into_future(),
    );

    let alice = cluster.login_on("alice", "phone").await;
    let answer = alice.call("POST", "/echo", "{}").await;
    assert_eq!(answer.text, format!("{} Some(\"phone\") {{}}", alice.uid));
    assert!(answer.header("server-authorization").contains("hash="));
    assert_eq!(send(request("POST", &format!("{}/echo", alice.endpoint))).await.code, 401);
    cluster.eyrie(&format!("users revoke {}", alice.uid)).await.unwrap();
    assert_eq!(alice.call("POST", "/echo", "{}").await.outcome(), (401, "revoked-token"));
}
