use std::sync::{Arc, Mutex};

use futures_util::future::join_all;

use crate::support::*;

/// An OpenID provider whose keys a test can change; with none, it is down.
pub struct Provider {
    pub server: StandIn,
    pub keys: Arc<Mutex<Vec<Value>>>,
}

impl Provider {
    pub async fn new(signers: &[&Signer]) -> Self {
        let keys = Arc::new(Mutex::new(signers.iter().map(|signer| signer.jwk()).collect::<Vec<_>>()));
        let served = Arc::clone(&keys);
        let server = StandIn::new(move |received| {
            let (issuer, keys) = (format!("http://{}", received.header("host")), served.lock().unwrap());
            match received.uri.path() {
                _ if keys.is_empty() => reply(500, json!({})),
                "/keys" => reply(200, json!({"keys": *keys})),
                _ => reply(200, json!({"issuer": issuer, "jwks_uri": format!("{issuer}/keys")})),
            }
        });
        Self { server: server.await, keys }
    }

    pub async fn cluster(&self) -> Cluster {
        let mut cluster = Cluster::plan(1);
        cluster.more_settings = format!(
            "[[identity]]\nname = 'other'\nkind = 'oidc'\nissuer = '{}/'\naudiences = ['my-app']",
            self.server.url
        );
        cluster.launch().await
    }

    pub async fn ask(&self, cluster: &Cluster, signer: &Signer) -> Answer {
        send(
            cluster
                .token_request(&signer.jwt(&with(cluster.claims("alice"), json!({"iss": self.server.url})))),
        )
        .await
    }
}

#[tokio::test]
async fn the_token_reply() {
    let cluster = Cluster::of(1).await;
    let assertion = cluster.signer.jwt(&cluster.claims("alice"));
    let ask = async |path: &str| {
        send(
            request("GET", &format!("{}{path}", cluster.token_server))
                .bearer_auth(&assertion)
                .header("x-device-id", "phone"),
        )
        .await
    };
    let answer = ask("/1.0/app/request_token?duration=60&unknown=1").await;
    assert_eq!(
        (answer.header("x-timestamp"), answer.header("cache-control")),
        (&*cluster.clock.seconds().to_string(), "no-store")
    );
    let (token, node) = (answer.ok(), &cluster.nodes[0].url);
    let expected = json!({
        "id": token["id"], "key": token["key"], "secret": token["key"], "uid": 1, "duration": 60, "hashalg": "sha256",
        "api_endpoint": format!("{node}/app/1.0/users/1"), "identity": token["identity"],
    });
    assert_eq!(token, expected);
    let claims = mozilla::payload(token["id"].as_str().unwrap());
    assert_eq!(
        [&claims["node"], &claims["expires"], &claims["device"]],
        [&json!(node), &json!(cluster.clock.seconds() + 60), &json!("phone")]
    );
    for wish in ["", "-1", "soon", "3601", "99999999999999999999"] {
        assert_eq!(ask(&format!("/1.0/app/1.0?duration={wish}")).await.ok()["duration"], 3600);
    }
}

#[tokio::test]
async fn each_algorithm_verifies_and_each_provider_has_its_own_users() {
    let signers = [Signer::rsa(0), Signer::ec(), Signer::ed()];
    let provider = Provider::new(&signers.each_ref()).await;
    let cluster = provider.cluster().await;
    let at_acme = cluster.login("alice").await.uid;
    for signer in &signers {
        assert_eq!(provider.ask(&cluster, signer).await.ok()["uid"], at_acme + 1);
    }
    assert_eq!(provider.server.received("/keys").len(), 1);
    provider.ask(&cluster, &cluster.signer).await.refused(401, "invalid-credentials", "not signed");
}

#[tokio::test]
async fn a_missing_or_wrong_claim_is_refused_and_the_key_decides_the_algorithm() {
    let cluster = Cluster::of(1).await;
    let now = cluster.clock.seconds();
    for (changes, cause) in [
        (json!({"iss": null}), "`iss`"),
        (json!({"iss": "https://other.example"}), "`iss`"),
        (json!({"aud": null}), "`aud`"),
        (json!({"aud": ["other", 7]}), "`aud`"),
        (json!({"sub": null}), "`sub`"),
        (json!({"sub": ""}), "`sub`"),
        (json!({"exp": null}), "`exp`"),
        (json!({"exp": "never"}), "`exp`"),
        (json!({"exp": now - 61}), "expired"),
        (json!({"nbf": now + 61}), "not valid yet"),
        (json!({"iat": now + 61}), "not valid yet"),
        (json!({"generation": "7"}), "`generation`"),
        (json!({"generation": u64::MAX}), "`generation`"),
    ] {
        cluster.ask("alice", changes).await.refused(401, "invalid-credentials", cause);
    }
    let claims = cluster.claims("alice");
    let unsigned = format!("{}.{}.", b64(r#"{"alg":"none"}"#), b64(claims.to_string()));
    let relabelled = [json!({"alg": "HS256"}), json!({"alg": "ES256"}), json!({"crit": ["x"]})]
        .map(|header| cluster.signer.jwt_with(header, &claims));
    for assertion in relabelled.iter().chain([&unsigned, &"opaque".to_owned()]) {
        let answer = send(cluster.token_request(assertion)).await;
        assert_eq!(
            (answer.outcome(), answer.header("www-authenticate")),
            ((401, "invalid-credentials"), "Bearer")
        );
    }
    assert_eq!(cluster.directory.count("users"), 0);
    // The provider's clock may be a minute off.
    cluster
        .ask("alice", json!({"iat": now + 60, "nbf": now + 60, "exp": now - 60, "aud": ["other", "my-app"]}))
        .await
        .ok();
}

#[tokio::test]
async fn rotated_keys_are_fetched_once_and_known_keys_outlast_an_outage() {
    let (old, new) = (Signer::ed(), Signer::ed());
    let provider = Provider::new(&[&old]).await;
    let cluster = provider.cluster().await;
    let fetches = || provider.server.received("/keys").len();
    provider.ask(&cluster, &old).await.ok();

    let strangers: Vec<Signer> = (0..30).map(|_| Signer::ed()).collect();
    for _ in 0..2 {
        assert!(
            join_all(strangers.iter().map(|signer| provider.ask(&cluster, signer)))
                .await
                .iter()
                .all(|answer| answer.code == 401)
        );
    }
    assert_eq!(fetches(), 2);

    *provider.keys.lock().unwrap() = vec![new.jwk()];
    cluster.manual.advance(3);
    assert!(
        join_all((0..10).map(|_| provider.ask(&cluster, &new))).await.iter().all(|answer| answer.code == 200)
    );
    assert_eq!((provider.ask(&cluster, &old).await.code, fetches()), (401, 3));

    provider.keys.lock().unwrap().clear();
    cluster.manual.advance(5 * 86_400);
    provider.ask(&cluster, &new).await.ok();
    provider.ask(&cluster, &old).await.refused(503, "unavailable", "provider");
    provider.ask(&cluster, &new).await.ok();

    // A key that is withdrawn stops working, although no unknown key prompts a fetch.
    *provider.keys.lock().unwrap() = vec![old.jwk()];
    cluster.manual.advance(3);
    eventually("the withdrawn key is refused", async || provider.ask(&cluster, &new).await.code == 401).await;
}

#[tokio::test]
async fn a_key_file_is_read_again() {
    let cluster = Cluster::of(1).await;
    let new = Signer::ec();
    std::fs::write(cluster.folder().join("acme.json"), json!({"keys": [new.jwk()]}).to_string()).unwrap();
    send(cluster.token_request(&new.jwt(&cluster.claims("alice")))).await.ok();
}

#[tokio::test]
async fn a_generation_never_goes_back() {
    let cluster = Cluster::of(2).await;
    let alice = cluster.login("alice").await;
    alice.increment().await.ok();
    let ask = |generation: Value| cluster.ask("alice", json!({"generation": generation}));
    let later = cluster.session(ask(json!(5)).await);
    assert_eq!((&later.endpoint, later.number().await), (&alice.endpoint, 1));
    for stale in [json!(4), json!(0), json!(null)] {
        ask(stale).await.refused(401, "invalid-generation", "generation");
    }
    ask(json!(5)).await.ok();
    join_all((6..30).map(|generation| ask(json!(generation)))).await;
    assert_eq!(cluster.directory.column("generation", "users"), [29]);
}

#[tokio::test]
async fn a_private_server_admits_only_whom_it_lists() {
    let mut cluster = Cluster::plan(1)
        .with("identity__0__allow_subjects", "alice")
        .with("identity__0__allow_emails", "Bob@else.example")
        .with("identity__0__allow_domains", "team.example")
        .launch()
        .await;
    for (subject, email, verified, code) in [
        ("alice", "", json!(null), 200),
        ("Alice", "", json!(null), 403),
        ("b", "bob@else.example", json!(true), 200),
        ("c", "carol@TEAM.example", json!("true"), 200),
        ("d", "dave@team.example", json!(false), 403),
        ("d", "dave@team.example", json!(null), 403),
        ("e", "eve@evilteam.example", json!(true), 403),
        ("e", "eve@team.example@evil.example", json!(true), 403),
    ] {
        assert_eq!(
            cluster.ask(subject, json!({"email": email, "email_verified": verified})).await.code,
            code,
            "{subject} {email}"
        );
    }
    cluster.set("tokenserver__allow_new_users", false);
    cluster.restart(Role::TokenServer).await;
    cluster.login("alice").await;
    cluster.ask("f", json!({"email": "f@team.example", "email_verified": true})).await.refused(
        403,
        "new-users-disabled",
        "not allowed",
    );
}

#[tokio::test]
async fn a_personal_google_account_is_no_member_of_its_address_domain() {
    let issuer = "https://accounts.google.com";
    let plan = Cluster::plan(1).with("identity__0__issuer", issuer);
    let cluster = plan.with("identity__0__allow_domains", "team.example, gmail.com").launch().await;
    for (email, hd, code) in [
        ("a@team.example", json!("team.example"), 200),
        ("a@team.example", json!(null), 403),
        ("a@gmail.com", json!(null), 200),
    ] {
        let claims = json!({"iss": issuer, "email": email, "email_verified": true, "hd": hd});
        assert_eq!(cluster.ask("a", claims).await.code, code, "{email} {hd}");
    }
}
