//! GitHub and Facebook, played by stand-ins that follow their documented replies.

use sha2::{Digest, Sha256};

use crate::identity::sign_on::{App, Browser, query};
use crate::support::*;

async fn cluster_with(kind: &str, provider: &StandIn, more: &str) -> Cluster {
    let (mut cluster, url) = (Cluster::plan(1), &provider.url);
    cluster.more_settings = format!(
        "[[identity]]\nname = '{kind}'\nkind = '{kind}'\nclient_id = '77'\nclient_secret = 'shh'\n\
         authorize_url = '{url}/authorize'\ntoken_url = '{url}/token'\napi_url = '{url}'\n{more}"
    );
    cluster.launch().await
}

async fn present(cluster: &Cluster, provider: &str, token: &str) -> Answer {
    send(
        request("GET", &format!("{}/1.0/app/1.0?provider={provider}", cluster.token_server))
            .bearer_auth(token),
    )
    .await
}

#[tokio::test]
async fn github_matches_every_verified_address_and_vouches_only_for_our_apps_tokens() {
    let github = StandIn::new(|received| {
        let (fields, verified) = (received.fields(), received.header("authorization") == "Bearer gho_good");
        match received.uri.path() {
            _ if received.header("user-agent").is_empty()
                || received.header("accept") != "application/json" =>
            {
                reply(403, json!({}))
            }
            "/token" if fields["code"] == "down" => reply(502, json!({})),
            "/token" if fields["code"] == "bad" || fields["client_secret"] != "shh" => {
                reply(200, json!({"error": "bad_verification_code"}))
            }
            "/token" => {
                reply(200, json!({"access_token": format!("gho_{}", fields["code"]), "token_type": "bearer"}))
            }
            "/user" => reply(200, json!({"id": 583, "login": "octo", "email": null})),
            "/applications/77/token" if received.header("authorization") != "Basic Nzc6c2ho" => {
                reply(401, json!({"message": "Bad credentials"}))
            }
            "/applications/77/token" => match received.json()["access_token"].as_str().unwrap() {
                "gho_good" => reply(
                    200,
                    json!({"id": 1, "scopes": ["user:email"], "app": {"client_id": "77"}, "user": {"id": 583, "login": "octo"}}),
                ),
                "gho_throttled" => reply(403, json!({"message": "API rate limit exceeded for app ID 77."})),
                _ => reply(404, json!({"message": "Not Found"})),
            },
            _ => reply(
                200,
                json!([
                    {"email": "o@home.example", "primary": true, "verified": true},
                    {"email": "o@team.example", "primary": false, "verified": verified},
                ]),
            ),
        }
    });
    let github = github.await;
    let cluster = cluster_with("github", &github, "allow_domains = ['team.example']").await;
    let (app, browser) = (App::add(&cluster, "shop").await, Browser::default());
    let (token, url) = app.begin().await;
    for (code, status) in [("bad", 401), ("down", 503), ("unverified", 403)] {
        let page = browser.through(&url, "github", &format!("code={code}")).await;
        assert!(page.code == status && page.text.contains("Sign in with GitHub"), "{page:?}");
    }
    let sent = query(browser.open(&format!("{url}?provider=github")).await.header("location"));
    let back = browser
        .open(&format!("{}/callback/github?state={}&code=good", cluster.token_server, sent["state"]))
        .await;
    assert_eq!(app.verify(&token, &back).await.ok()["username"], "octo");
    assert_eq!(
        b64(Sha256::digest(&github.received("/token").pop().unwrap().fields()["code_verifier"])),
        sent["code_challenge"]
    );
    assert_eq!(cluster.directory.texts("SELECT email AS v FROM users"), ["583@github"]);
    assert_eq!(present(&cluster, "github", "gho_good").await.ok()["uid"], 1);
    present(&cluster, "github", "gho_of_another_site").await.refused(401, "invalid-credentials", "our app");
    assert_eq!(present(&cluster, "github", "gho_throttled").await.code, 503);
}

#[tokio::test]
async fn facebook_tokens_count_only_if_they_are_live_and_ours() {
    let facebook = StandIn::new(|received| {
        let (fields, error) =
            (received.fields(), |code: i64| json!({"error": {"type": "OAuthException", "code": code}}));
        let data = |changes| json!({"data": with(json!({"app_id": "77", "user_id": "10", "is_valid": true, "type": "USER", "expires_at": 0}), changes)});
        let field = |name: &str| fields.get(name).map_or("", String::as_str);
        let (code, body) = match (received.uri.path(), field("grant_type"), field("input_token")) {
            _ if fields.contains_key("code_verifier") => (400, error(1)),
            ("/token", "client_credentials", _) => (200, json!({"access_token": "77|app"})),
            ("/token", "fb_exchange_token", _) if field("fb_exchange_token") == "short" => {
                (200, json!({"access_token": "long"}))
            }
            ("/token", ..) if field("code") == "good" => {
                (200, json!({"access_token": "short", "expires_in": 3600}))
            }
            ("/me", ..) => (200, json!({"name": "Al"})),
            _ if field("access_token") != "77|app" || field("appsecret_proof").len() != 64 => {
                (400, error(100))
            }
            (.., "long") => (200, data(json!({}))),
            (.., "foreign") => (200, data(json!({"app_id": "78"}))),
            (.., "page") => (200, data(json!({"type": "PAGE"}))),
            (.., "old") => (200, data(json!({"expires_at": 5}))),
            (.., "inside") => (200, data(with(error(190), json!({"is_valid": false})))),
            (.., "throttled") => (400, error(4)),
            _ => (400, error(190)),
        };
        reply(code, body)
    });
    let facebook = facebook.await;
    let cluster = cluster_with("facebook", &facebook, "").await;
    eventually("the app token is fetched at the start", async || facebook.received("/token").len() == 1)
        .await;
    assert_eq!(
        (send(cluster.token_request("long")).await.code, facebook.received("/debug_token").len()),
        (401, 0)
    );
    for (token, code) in
        [("foreign", 401), ("page", 401), ("old", 401), ("inside", 401), ("junk", 401), ("throttled", 503)]
    {
        assert_eq!(present(&cluster, "facebook", token).await.code, code, "{token}");
    }
    let (app, browser) = (App::add(&cluster, "shop").await, Browser::default());
    let (token, url) = app.begin().await;
    assert!(
        browser
            .through(&url, "facebook", "error=access_denied&error_reason=user_denied")
            .await
            .text
            .contains("Sign in with Facebook")
    );
    assert_eq!(browser.through(&url, "facebook", "code=bad").await.code, 401);
    let verified = app.verify(&token, &browser.through(&url, "facebook", "code=good").await).await.ok();
    assert_eq!(
        [&verified["username"], &verified["userId"]],
        ["Al", &present(&cluster, "facebook", "long").await.ok()["uid"].to_string()]
    );
}

#[tokio::test]
async fn junk_tokens_neither_use_up_a_providers_quota_nor_keep_real_users_out() {
    for (kind, check) in
        [("facebook", "/debug_token"), ("github", "/applications/77/token"), ("mozilla", "/v1/verify")]
    {
        let provider = StandIn::new(|received| {
            let is_real = format!("{} {:?}", received.uri, received.body).contains("real-");
            let user =
                json!({"app_id": "77", "user_id": "10", "is_valid": true, "type": "USER", "expires_at": 0});
            match received.uri.path() {
                "/token" => reply(200, json!({"access_token": "77|app"})),
                _ if !is_real => reply(400, json!({"error": {"code": 190}})),
                "/v1/verify" => reply(200, json!({"user": "10", "scope": [mozilla::SCOPE]})),
                _ => reply(200, json!({"data": user, "app": {"client_id": "77"}, "user": {"id": 10}})),
            }
        });
        let (provider, mut cluster) =
            (provider.await, Cluster::plan(1).with("http__trusted_proxies", "127.0.0.1"));
        let addresses = match kind {
            "mozilla" => format!("oauth_server_url = '{}'", provider.url),
            _ => format!(
                "client_id = '77'\nclient_secret = 's'\ntoken_url = '{0}/token'\napi_url = '{0}'",
                provider.url
            ),
        };
        cluster.more_settings = format!("[[identity]]\nname = 'p'\nkind = '{kind}'\n{addresses}");
        let cluster = cluster.launch().await;
        let present = async |address: usize, token: String| {
            let ask = request("GET", &format!("{}/1.0/app/1.0?provider=p", cluster.token_server));
            send(ask.header("x-forwarded-for", format!("192.0.2.{address}")).bearer_auth(token)).await.code
        };
        assert_eq!(present(1, "real-early".into()).await, 200);
        for _ in 0..100 {
            assert_eq!(present(1, "one-stale-token".into()).await, 401);
        }
        assert_eq!(provider.received(check).len(), 2);

        let codes =
            futures_util::future::join_all((0..100).map(|turn| present(1, format!("junk-{turn}")))).await;
        assert!(codes.contains(&429) && provider.received(check).len() <= 1 + 60 + 16, "{kind}");
        assert_eq!((present(1, "real-early".into()).await, present(2, "real-late".into()).await), (200, 200));
        if kind == "github" {
            for turn in 0..800 {
                present(10 + turn % 40, format!("spread-{turn}")).await;
            }
            assert!(provider.received(check).len() <= 3 + 600);
            assert_eq!(
                (present(10, "real-new".into()).await, present(3, "real-new".into()).await),
                (429, 200)
            );
        }
        cluster.manual.advance(3600);
        assert_eq!(present(1, "real-next".into()).await, 200);
    }
}
