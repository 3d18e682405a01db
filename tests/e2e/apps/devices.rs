use crate::support::*;

#[tokio::test]
async fn a_removed_devices_earlier_tokens_stay_refused_through_an_erasure_and_a_move() {
    let cluster = Cluster::of(2).await;
    let (phone, laptop) =
        (cluster.login_on("alice", "my/phone").await, cluster.login_on("alice", "laptop").await);
    cluster.login("alice").await.put("/installations", json!({})).await.refused(
        400,
        "invalid-request",
        "X-Device-ID",
    );
    for token in ["old", "new"] {
        assert_eq!(
            phone.put("/installations", json!({"deviceToken": token})).await.ok(),
            json!({"androidId": "my/phone", "deviceToken": token})
        );
    }
    assert_eq!(laptop.get("/installations").await.ok()["installations"].as_array().unwrap().len(), 1);
    laptop.call("DELETE", "/installations/my%2Fphone", "").await.ok();
    assert_eq!(laptop.call("DELETE", "/installations/my%2Fphone", "").await.code, 404);
    let unregistered = cluster.login_on("alice", "tablet").await;
    assert_eq!(
        (laptop.call("DELETE", "/installations/tablet", "").await.code, unregistered.get("/game").await.code),
        (404, 401)
    );
    laptop.call("DELETE", "", "").await.ok();
    for node in [1, 0] {
        cluster.eyrie(&format!("users move 1 --to {}", cluster.nodes[node].url)).await.unwrap();
    }
    for (method, path) in [
        ("GET", "/game"),
        ("POST", "/game/increment"),
        ("GET", "/preferences"),
        ("PUT", "/installations"),
        ("GET", "/collections"),
    ] {
        assert_eq!(phone.call(method, path, "").await.outcome(), (401, "revoked-token"), "{method} {path}");
    }
    laptop.increment().await.ok();
    cluster.manual.advance(1);
    cluster.login_on("alice", "my/phone").await.increment().await.ok();
}

async fn login(cluster: &Cluster, email: &str, changes: Value) -> Answer {
    let claims = with(
        with(cluster.claims("alice"), json!({"email": "al@example.com", "email_verified": "true"})),
        changes,
    );
    let body = json!({"email": email, "androidId": "droid", "tokenId": cluster.signer.jwt(&claims)});
    send(request("POST", &format!("{}/login", cluster.token_server)).json(&body)).await
}

#[tokio::test]
async fn the_ninecards_login_verifies_its_id_token() {
    let cluster = Cluster::of(1).await;
    for (email, changes) in [
        ("bob@example.com", json!({})),
        ("al@example.com", json!({"email_verified": false})),
        ("al@example.com", json!({"aud": "x"})),
    ] {
        assert_eq!(login(&cluster, email, changes).await.code, 401);
    }
    assert_eq!(
        login(&cluster, "al@example.com", json!({})).await.ok()["apiEndpoint"],
        cluster.login("alice").await.endpoint
    );
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn the_ninecards_signature_opens_only_installations_and_collections() {
    let mut cluster = Cluster::of(1).await;
    let session = login(&cluster, "al@example.com", json!({})).await.ok();
    let text = |name: &str| session[name].as_str().unwrap();
    let call = async |method: &str, path: &str, signed_path: &str, device: &str| {
        let mut recipe = tokio::process::Command::new("sh");
        recipe.args([
            "-c",
            r#"printf %s "$0" | openssl dgst -sha512 -hmac "$1" | awk '{print $2}'"#,
            &format!("{}{signed_path}", text("apiEndpoint")),
            text("apiKey"),
        ]);
        let call = request(method, &format!("{}{path}", text("apiEndpoint")))
            .header("x-auth-token", finish(recipe).await.unwrap().trim());
        send(call.header("x-android-id", device).header("x-session-token", text("sessionToken"))).await.code
    };
    assert_eq!(call("GET", "/collections", "/collections", "droid").await, 401, "it is off by default");
    cluster.set("node__ninecards_auth", true);
    cluster.restart(Role::Node(0)).await;
    for (method, path, code) in [
        ("GET", "/collections?x=1", 200),
        ("PUT", "/installations", 200),
        ("GET", "/game", 401),
        ("GET", "/export", 401),
        ("DELETE", "", 401),
    ] {
        assert_eq!(call(method, path, path, "droid").await, code, "{path}");
    }
    assert_eq!(
        [
            call("GET", "/installations", "/collections", "droid").await,
            call("GET", "/collections", "/collections", "other").await
        ],
        [401, 401]
    );
    cluster.eyrie("users block 1").await.unwrap();
    assert_eq!(
        (
            call("GET", "/collections", "/collections", "droid").await,
            login(&cluster, "al@example.com", json!({})).await.code
        ),
        (401, 403)
    );
}
