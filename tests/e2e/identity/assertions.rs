//! Assertions in the shapes that real providers' documentation shows.

use crate::support::*;

/// A cluster with one more provider, which has these keys and these further settings.
async fn cluster_with(keys: Vec<Value>, settings: &str) -> Cluster {
    let mut cluster = Cluster::plan(1);
    std::fs::write(cluster.folder().join("other.json"), json!({"keys": keys}).to_string()).unwrap();
    cluster.more_settings = format!("[[identity]]\nname = 'other'\njwks_file = 'other.json'\n{settings}");
    cluster.launch().await
}

const OTHER: &str = "kind = 'oidc'\nissuer = 'https://other.example'\naudiences = ['my-app']";

#[tokio::test]
async fn a_key_allows_each_algorithm_of_its_kind_unless_it_names_one() {
    let (any, named, curve) = (Signer::rsa(0), Signer::rsa(1), Signer::p384());
    let cluster =
        cluster_with(vec![any.jwk(), with(named.jwk(), json!({"alg": "PS256"})), curve.jwk()], OTHER).await;
    let claims = with(cluster.claims("alice"), json!({"iss": "https://other.example"}));
    let code = async |signer: &Signer, alg: &str| {
        send(cluster.token_request(&signer.jwt_with(json!({"alg": alg}), &claims))).await.code
    };
    for alg in ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"] {
        assert_eq!(
            (code(&any, alg).await, code(&named, alg).await),
            (200, if alg == "PS256" { 200 } else { 401 }),
            "{alg}"
        );
    }
    assert_eq!((code(&curve, "ES384").await, code(&curve, "ES256").await), (200, 401));
}

#[tokio::test]
async fn cognitos_access_tokens_name_a_client_and_no_audience() {
    let cluster = Cluster::of(1).await;
    let access = json!({"client_id": "my-app", "token_use": "access", "scope": "openid", "username": "alice", "version": 2});
    for (changes, code) in [
        (json!({}), 200),
        (json!({"client_id": "another-app"}), 401),
        (json!({"token_use": null}), 401),
        (json!({"aud": "another-api"}), 401),
    ] {
        let claims =
            with(with(with(cluster.claims("alice"), json!({"aud": null})), access.clone()), changes.clone());
        assert_eq!(send(cluster.token_request(&cluster.signer.jwt(&claims))).await.code, code, "{changes}");
    }
}

#[tokio::test]
async fn a_jwt_for_another_purpose_signs_nobody_in() {
    let cluster = Cluster::of(1).await;
    let ask = async |typ: Value, changes: Value| {
        send(cluster.token_request(
            &cluster.signer.jwt_with(json!({"typ": typ}), &with(cluster.claims("alice"), changes)),
        ))
        .await
    };
    let logout = json!({"events": {"http://schemas.openid.net/event/backchannel-logout": {}}});
    for (typ, changes) in [
        (json!("logout+jwt"), json!({})),
        (json!("application/SecEvent+JWT"), json!({})),
        (json!(null), logout),
        (json!("JWT"), json!({"typ": "Refresh"})),
    ] {
        ask(typ, changes).await.refused(401, "invalid-credentials", "no ID token");
    }
    assert_eq!(cluster.directory.count("users"), 0);
    ask(json!("at+jwt"), json!({"typ": "Bearer"})).await.ok();
}

#[tokio::test]
async fn the_log_names_whom_an_allow_list_refused_and_by_which_rule() {
    let mut cluster = Cluster::plan(0).apart();
    cluster.more_settings = "allow_subjects = ['alice']\nallow_domains = ['team.example']".into();
    let mut cluster = cluster.launch().await;
    let answer = cluster.ask("bob-7", json!({"email": "bob@else.example", "email_verified": true})).await;
    assert!(answer.code == 403 && !answer.text.contains("allow_"), "{answer:?}");
    let log = cluster.process(Role::TokenServer).log();
    let line = "provider acme: the subject bob-7, with the address bob@else.example, is not in allow_subjects or allow_domains";
    assert!(log.contains(line), "{log}");
}

#[tokio::test]
async fn subject_claim_makes_one_user_of_a_person_whose_sub_differs_by_client() {
    let mut cluster = Cluster::plan(1);
    cluster.more_settings = "subject_claim = 'oid'".into();
    let cluster = cluster.launch().await;
    for sub in ["for-the-phone", "for-the-site"] {
        assert_eq!(cluster.ask(sub, json!({"oid": "00aa00aa-bb11"})).await.ok()["uid"], 1);
    }
    cluster.ask("alice", json!({})).await.refused(401, "invalid-credentials", "`oid`");
    assert_eq!(cluster.directory.texts("SELECT email AS v FROM users"), ["00aa00aa-bb11@acme"]);
}

#[tokio::test]
async fn entra_admits_the_listed_tenants_under_one_issuer_template() {
    const OURS: &str = "aaaabbbb-0000-cccc-1111-dddd2222eeee";
    const PERSONAL: &str = "9188040d-6c67-4c5b-b112-36a304b66dad";
    let (shared, personal) = (Signer::rsa(0), Signer::rsa(1));
    let entra = StandIn::new(|received| {
        let base = format!("http://{}", received.header("host"));
        let key = |index, tenant: &str| {
            with(Signer::rsa(index).jwk(), json!({"use": "sig", "issuer": format!("{base}/{tenant}/v2.0")}))
        };
        match received.uri.path() {
            "/common/v2.0/.well-known/openid-configuration" => reply(
                200,
                json!({"issuer": format!("{base}/{{tenantid}}/v2.0"), "jwks_uri": format!("{base}/common/discovery/v2.0/keys")}),
            ),
            "/common/discovery/v2.0/keys" => {
                reply(200, json!({"keys": [key(0, "{tenantid}"), key(1, PERSONAL)]}))
            }
            _ => reply(400, json!({"error": "invalid_tenant"})),
        }
    });
    let (entra, mut cluster) = (entra.await, Cluster::plan(1));
    cluster.more_settings = format!(
        "[[identity]]\nname = 'entra'\nkind = 'oidc'\nissuer = '{}/{{tenantid}}/v2.0'\naudiences = ['my-app']\n",
        entra.url
    );
    assert!(cluster.try_start(Role::TokenServer).await.err().unwrap().contains("`allow_tenants`"));
    cluster.more_settings +=
        &format!("allow_tenants = ['{}']\nallow_domains = ['team.example']", OURS.to_uppercase());
    let cluster = cluster.launch().await;
    for (signer, in_issuer, tid, owns_domain, code) in [
        (&shared, OURS, OURS, true, 200),
        (&shared, OURS, OURS, false, 403),
        (&personal, PERSONAL, PERSONAL, true, 403),
        (&shared, PERSONAL, OURS, true, 401),
        (&personal, OURS, OURS, true, 401),
    ] {
        let claims = json!({"iss": format!("{}/{in_issuer}/v2.0", entra.url), "tid": tid, "ver": "2.0", "email": "al@team.example", "xms_edov": owns_domain});
        let answer = send(cluster.token_request(&signer.jwt(&with(cluster.claims("alice"), claims)))).await;
        assert_eq!(answer.code, code, "{in_issuer} {tid}: {answer:?}");
    }
    assert_eq!(cluster.directory.texts("SELECT email AS v FROM users"), [format!("{OURS}.alice@entra")]);
}

#[tokio::test]
async fn facebooks_limited_login_needs_no_call_to_facebook() {
    let (signer, graph) =
        (Signer::rsa(0), StandIn::new(|_| reply(200, json!({"access_token": "77|app"}))).await);
    let settings =
        format!("kind = 'facebook'\nclient_id = '77'\nclient_secret = 'shh'\napi_url = '{}'", graph.url);
    let cluster = cluster_with(vec![signer.jwk()], &settings).await;
    let claims = with(
        cluster.claims("10"),
        json!({"iss": "https://www.facebook.com", "aud": "77", "nonce": "n", "name": "Al"}),
    );
    for (signer, changes, code) in [
        (&signer, json!({}), 200),
        (&signer, json!({"iss": "https://facebook.com"}), 200),
        (&signer, json!({"aud": "78"}), 401),
        (&signer, json!({"exp": 5}), 401),
        (&Signer::rsa(1), json!({}), 401),
    ] {
        assert_eq!(send(cluster.token_request(&signer.jwt(&with(claims.clone(), changes)))).await.code, code);
    }
    assert_eq!(cluster.directory.texts("SELECT email AS v FROM users"), ["10@other"]);
    assert!(graph.received("/debug_token").is_empty());
}
