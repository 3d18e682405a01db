//! The Login-Box protocol, as an application and a browser speak it.

use std::collections::HashMap;
use std::sync::Mutex;

use eyrie_client::{Client, Identity};

use crate::support::*;

pub const SITE: &str = "https://app.example/shop";

/// Keeps cookies, and follows nothing by itself.
#[derive(Default)]
pub struct Browser(pub Mutex<HashMap<String, String>>);

impl Browser {
    pub async fn send(&self, request: reqwest::RequestBuilder) -> Answer {
        let cookies: Vec<String> =
            self.0.lock().unwrap().iter().map(|(name, value)| format!("{name}={value}")).collect();
        let answer = send(request.header("cookie", cookies.join("; "))).await;
        for cookie in answer.headers.get_all("set-cookie") {
            let (name, value) = cookie.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            self.0.lock().unwrap().insert(name.to_owned(), value.to_owned());
        }
        answer
    }

    pub async fn open(&self, url: &str) -> Answer {
        self.send(request("GET", url)).await
    }

    /// Goes to the provider, and comes back with `result`.
    pub async fn through(&self, login_url: &str, provider: &str, result: &str) -> Answer {
        let sent = query(self.open(&format!("{login_url}?provider={provider}")).await.header("location"));
        let result = result.replace("NONCE", &sent["nonce"]);
        self.open(&format!("{}?state={}&{result}", sent["redirect_uri"], sent["state"])).await
    }
}

pub fn query(url: &str) -> HashMap<String, String> {
    reqwest::Url::parse(url).unwrap().query_pairs().into_owned().collect()
}

pub struct App {
    server: String,
    pub secret: String,
}

impl App {
    pub async fn add(cluster: &Cluster, name_and_options: &str) -> Self {
        let added = cluster.eyrie_json(&format!("apps add {name_and_options} --url {SITE}")).await;
        Self { server: cluster.token_server.clone(), secret: added["secret"].as_str().unwrap().to_owned() }
    }

    pub async fn call(&self, path: &str, body: Value) -> Answer {
        let call = request("POST", &format!("{}{path}", self.server))
            .header("content-type", "application/x-login-box+json");
        send(call.bearer_auth(&self.secret).body(body.to_string())).await
    }

    /// The login token and the login URL.
    pub async fn begin(&self) -> (String, String) {
        let begun = self
            .call("/begin-auth", json!({"return": {"url": format!("{SITE}/cart?x=1"), "via": "redirect"}}))
            .await
            .ok();
        (begun["loginToken"].as_str().unwrap().to_owned(), begun["loginUrl"].as_str().unwrap().to_owned())
    }

    pub async fn verify(&self, token: &str, back: &Answer) -> Answer {
        self.call(
            "/verify",
            json!({"loginToken": token, "loginCode": query(back.header("location")).get("loginCode")}),
        )
        .await
    }

    async fn sign_in(&self, browser: &Browser, subject: &str) -> Value {
        let (token, url) = self.begin().await;
        let mut back = browser.open(&url).await;
        if back.code == 200 {
            back = browser.through(&url, "acme", &format!("code={subject}:NONCE")).await;
        }
        self.verify(&token, &back).await.ok()["serviceToken"].clone()
    }

    async fn renew(&self, token: &Value) -> Answer {
        self.call("/verify", json!({"serviceToken": token})).await
    }
}

#[track_caller]
fn refused(answer: Answer, member: &str, reason: &str) {
    assert_eq!((answer.code, answer.json), (400, json!({"reasons": {member: reason}})));
}

/// `acme` also signs browsers in. Its codes are `SUBJECT:NONCE`.
pub async fn with_provider(plan: Cluster) -> (Cluster, StandIn) {
    let (signer, claims) = (Signer::ed(), plan.claims(""));
    std::fs::write(
        plan.folder().join("acme.json"),
        json!({"keys": [plan.signer.jwk(), signer.jwk()]}).to_string(),
    )
    .unwrap();
    let provider = StandIn::new(move |received| {
        let code = received.fields()["code"].clone();
        let (subject, nonce) = code.split_once(':').unwrap();
        reply(
            200,
            json!({"id_token": signer.jwt(&with(claims.clone(), json!({"sub": subject, "nonce": nonce, "name": "<Al>"})))}),
        )
    });
    let (provider, mut plan) = (provider.await, plan);
    plan.more_settings = format!(
        "client_id = 'my-app'\nclient_secret = 's'\nauthorize_url = '{0}/a'\ntoken_url = '{0}/t'",
        provider.url
    );
    (plan.launch().await, provider)
}

#[tokio::test]
async fn a_login_verifies_only_for_its_application_with_its_browsers_code() {
    let (cluster, _provider) = with_provider(Cluster::plan(1)).await;
    let (app, other, browser) =
        (App::add(&cluster, "shop").await, App::add(&cluster, "other").await, Browser::default());
    for foreign in [
        "https://app.example/shopping",
        "http://app.example/shop",
        "https://app.example.evil/shop",
        "https://x@app.example/shop",
        "https://app.example/shop/%2e%2e/x",
        "https://app.example/shop/..%2fx",
        "/shop",
    ] {
        refused(app.call("/begin-auth", json!({"return": {"url": foreign}})).await, "return", "foreign");
    }
    let (token, url) = app.begin().await;
    refused(
        app.call("/verify", json!({"loginToken": token, "loginCode": "x"})).await,
        "loginToken",
        "pending",
    );
    let cancelled = browser.through(&url, "acme", "error=access_denied").await;
    assert!(cancelled.text.contains("cancelled") && cancelled.text.contains("Sign in with acme"));
    assert_eq!(browser.through(&url, "acme", "code=alice:another-nonce").await.code, 401);
    let sent = query(browser.open(&format!("{url}?provider=acme")).await.header("location"));
    let callback = format!("{}?state={}&code=alice:{}", sent["redirect_uri"], sent["state"], sent["nonce"]);
    assert_eq!(get(&callback).await.code, 400, "another browser cannot finish it");

    let back = browser.open(&callback).await;
    assert!(back.code == 303 && back.header("location").starts_with(&format!("{SITE}/cart?x=1&loginCode=")));
    refused(app.call("/verify", json!({"loginToken": token})).await, "loginCode", "missing");
    refused(
        app.call("/verify", json!({"loginToken": token, "loginCode": "x"})).await,
        "loginCode",
        "invalid",
    );
    refused(other.verify(&token, &back).await, "loginToken", "expired");
    let verified = app.verify(&token, &back).await.ok();
    assert_eq!(
        [&verified["username"], &verified["userId"]],
        ["<Al>", &cluster.login("alice").await.uid.to_string()]
    );
    refused(other.renew(&verified["serviceToken"]).await, "serviceToken", "expired");

    // The directory holds nothing that could be presented.
    let columns = [
        ("apps", "secret_hash"),
        ("logins", "id_hash, token_hash, code_hash, return_url"),
        ("sessions", "hash"),
        ("service_tokens", "hash, seed"),
    ];
    let stored = columns
        .map(|(table, columns)| {
            cluster.directory.texts(&format!("SELECT CONCAT({columns}) AS v FROM eyrie_{table}")).concat()
        })
        .concat();
    let secrets = [
        app.secret.clone(),
        token.clone(),
        query(back.header("location"))["loginCode"].clone(),
        verified["serviceToken"].as_str().unwrap().into(),
    ];
    assert!(secrets.iter().chain(browser.0.lock().unwrap().values()).all(|secret| !stored.contains(secret)));

    cluster.manual.advance(29);
    assert_eq!(app.verify(&token, &back).await.ok(), verified);
    cluster.manual.advance(1);
    refused(app.verify(&token, &back).await, "loginToken", "expired");
    assert_eq!(App { secret: "wrong".into(), ..other }.renew(&json!("x")).await.code, 401);
}

#[tokio::test]
async fn each_credential_ends_in_its_time() {
    let (cluster, _provider) = with_provider(Cluster::plan(1)).await;
    let (app, browser) = (App::add(&cluster, "shop").await, Browser::default());
    let (token, (late, url)) = (app.sign_in(&browser, "alice").await, app.begin().await);
    for _ in 0..2 {
        cluster.manual.advance(1799);
        assert_eq!(app.renew(&token).await.ok()["valid"]["renew"], "reverify");
    }
    let back = browser.open(&url).await;
    assert_eq!(back.header("location"), format!("{SITE}/cart?x=1"));
    refused(app.verify(&late, &back).await, "loginToken", "expired");
    cluster.manual.advance(1800);
    refused(app.renew(&token).await, "serviceToken", "expired");

    browser.0.lock().unwrap().remove("session");
    assert_eq!(browser.open(&app.begin().await.1).await.code, 303, "remembered");
    cluster.manual.advance(30 * 86_400);
    assert_eq!(browser.open(&app.begin().await.1).await.code, 200);
}

#[tokio::test]
async fn a_logout_ends_everything_and_notifies_at_most_once() {
    let (cluster, _provider) = with_provider(Cluster::plan(1)).await;
    let notified = StandIn::new(|_| reply(500, json!({}))).await;
    let app = App::add(&cluster, &format!("shop --notify-url {}/out", notified.url)).await;
    let (plain, browser) = (App::add(&cluster, "plain --without-code").await, Browser::default());
    let (tokens, hawk) = (
        [app.sign_in(&browser, "alice").await, plain.sign_in(&browser, "").await],
        cluster.login("alice").await,
    );
    let (logout, kept) =
        (format!("{}/logout", cluster.token_server), Browser(browser.0.lock().unwrap().clone().into()));
    assert_eq!(browser.open(&logout).await.code, 405);
    for origin in ["https://evil.example", "null"] {
        assert_eq!(browser.send(request("POST", &logout).header("origin", origin)).await.code, 403);
    }
    app.renew(&tokens[0]).await.ok();

    let done =
        browser.send(request("POST", &logout).header("origin", "https://app.example").body("app=shop")).await;
    assert_eq!((done.code, done.header("location")), (303, SITE));
    refused(app.renew(&tokens[0]).await, "serviceToken", "logged-out");
    refused(plain.renew(&tokens[1]).await, "serviceToken", "logged-out");
    assert_eq!(kept.open(&app.begin().await.1).await.code, 200, "the old cookies are dead");
    cluster.settle().await;
    assert_eq!(hawk.get("/game").await.outcome(), (401, "revoked-token"));

    // An operator's revocation does the same, and by its notice the first has not been repeated.
    let again = app.sign_in(&browser, "alice").await;
    cluster.eyrie("users revoke 1").await.unwrap();
    eventually("both notices", async || notified.received("/out").len() >= 2).await;
    let told: Vec<Value> =
        notified.received("/out").iter().map(|notice| notice.json()["serviceToken"].clone()).collect();
    assert!(told.len() == 2 && told.contains(&tokens[0]) && told.contains(&again));
}

#[tokio::test]
async fn only_an_application_that_may_trades_for_a_hawk_token() {
    let (cluster, _provider) = with_provider(Cluster::plan(1).with("tokenserver__one_device", true)).await;
    assert!(
        cluster
            .eyrie(&format!("apps add x --url {SITE} --may-use app-1.0 --without-code"))
            .await
            .unwrap_err()
            .contains("combined")
    );
    assert!(cluster.eyrie("apps add x --url http://app.example").await.unwrap_err().contains("https"));
    let (trusted, other, browser) =
        (App::add(&cluster, "a --may-use app-1.0").await, App::add(&cluster, "b").await, Browser::default());
    let (token, others) = (trusted.sign_in(&browser, "alice").await, other.sign_in(&browser, "").await);
    assert_eq!(other.call("/exchange", json!({"serviceToken": others})).await.code, 403);
    refused(trusted.call("/exchange", json!({"serviceToken": others})).await, "serviceToken", "expired");
    let client =
        Client::new(&cluster.token_server, Identity::service_token(&trusted.secret, token.as_str().unwrap()))
            .unwrap();
    client.increment().await.unwrap();
    assert_eq!(cluster.login("alice").await.number().await, 1);

    // Another device's sign-in ends no service token, and an expiry does not take the sign-in back.
    trusted.renew(&token).await.ok();
    cluster.manual.advance(3600);
    assert!(matches!(client.game().await, Err(eyrie_client::Error::SignedInElsewhere)));
    cluster.eyrie("apps remove a").await.unwrap();
    assert_eq!(
        (trusted.renew(&token).await.code, cluster.eyrie_json("apps list").await[0]["name"].clone()),
        (401, json!("b"))
    );
}

#[tokio::test]
async fn a_user_whom_plain_sql_deleted_is_signed_out() {
    let (cluster, _provider) = with_provider(Cluster::plan(1)).await;
    let (app, browser) = (App::add(&cluster, "shop").await, Browser::default());
    let token = app.sign_in(&browser, "alice").await;
    cluster.directory.sql("DELETE FROM users");
    refused(app.renew(&token).await, "serviceToken", "expired");
    assert_eq!(browser.open(&app.begin().await.1).await.code, 200);
}

#[tokio::test]
async fn cookies_are_secure_under_https() {
    let (cluster, _provider) =
        with_provider(Cluster::plan(1).with("tokenserver__public_url", "https://login.example")).await;
    let answer = send(request("POST", &format!("{}/logout", cluster.token_server))).await;
    assert_eq!(answer.header("location"), "https://login.example/");
    assert!(
        ["HttpOnly", "Secure", "Path=/;"]
            .iter()
            .all(|attribute| answer.header("set-cookie").contains(attribute))
    );
}

#[tokio::test]
async fn a_users_sessions_and_service_tokens_are_bounded_and_the_newest_stay() {
    let plan = Cluster::plan(1)
        .with("tokenserver__sessions_per_user", 4)
        .with("tokenserver__service_tokens_per_user", 3);
    let (cluster, _provider) = with_provider(plan).await;
    let (app, mut tokens) = (App::add(&cluster, "shop").await, Vec::new());
    let bobs = app.sign_in(&Browser::default(), "bob").await;
    for _ in 0..5 {
        cluster.manual.advance(1);
        tokens.push(app.sign_in(&Browser::default(), "alice").await);
    }
    assert_eq!(
        ["sessions", "service_tokens"]
            .map(|table| cluster.directory.count(&format!("eyrie_{table} WHERE uid = 2"))),
        [4, 3]
    );
    refused(app.renew(&tokens[1]).await, "serviceToken", "expired");
    for token in [&tokens[2], &tokens[4], &bobs] {
        app.renew(token).await.ok();
    }
}
