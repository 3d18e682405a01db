//! Sign-in from a browser, with providers that answer as the real ones' documentation shows.

use crate::identity::sign_on::{App, Browser, query};
use crate::support::*;

/// A provider whose codes are nonces. Its ID token and its userinfo have these further claims.
async fn provider(id_token: Value, userinfo: Value, configuration: Value) -> StandIn {
    StandIn::new(move |received| {
        let (base, signer) = (format!("http://{}", received.header("host")), Signer::rsa(0));
        let endpoints = json!({
            "issuer": base, "jwks_uri": format!("{base}/keys"), "userinfo_endpoint": format!("{base}/userinfo"),
            "authorization_endpoint": format!("{base}/authorize"), "token_endpoint": format!("{base}/token"),
        });
        match received.uri.path() {
            "/.well-known/openid-configuration" => reply(200, with(endpoints, configuration.clone())),
            "/keys" => reply(200, json!({"keys": [signer.jwk()]})),
            "/userinfo" if received.header("authorization") == "Bearer opaque" => reply(200, with(json!({"sub": "00u1"}), userinfo.clone())),
            path if path.ends_with("token") => {
                let claims = json!({"iss": base, "aud": "eyrie", "sub": "00u1", "exp": 1_i64 << 40, "nonce": received.fields()["code"]});
                reply(200, json!({"token_type": "Bearer", "access_token": "opaque", "id_token": signer.jwt(&with(claims, id_token.clone()))}))
            }
            _ => reply(404, json!({})),
        }
    })
    .await
}

/// A cluster that admits `team.example` through `provider`, and a login URL.
async fn begin(provider: &StandIn, more: &str) -> (Cluster, String) {
    let mut cluster = Cluster::plan(1);
    cluster.more_settings = format!(
        "[[identity]]\nname = 'idp'\nkind = 'oidc'\nissuer = '{}'\nclient_id = 'eyrie'\nclient_secret = 's'\n\
         allow_domains = ['team.example']\n{more}",
        provider.url
    );
    let cluster = cluster.launch().await;
    let (_, url) = App::add(&cluster, "shop").await.begin().await;
    (cluster, url)
}

async fn signs_in(provider: &StandIn, more: &str) -> bool {
    let (_cluster, url) = begin(provider, more).await;
    let back = Browser::default().through(&url, "idp", "code=NONCE").await;
    assert!(matches!(back.code, 303 | 403), "{back:?}");
    back.code == 303
}

#[tokio::test]
async fn an_address_without_a_verdict_is_completed_from_userinfo() {
    let address = json!({"email": "al@team.example"});
    for verified in [true, false] {
        let okta =
            provider(address.clone(), with(address.clone(), json!({"email_verified": verified})), json!({}))
                .await;
        assert_eq!(signs_in(&okta, "").await, verified);
    }
}

#[tokio::test]
async fn addresses_that_a_provider_never_verifies_count_only_if_they_are_trusted() {
    let profile = json!({"email": "al@team.example", "email_verified": false});
    let authentik = provider(profile.clone(), profile, json!({})).await;
    assert!(!signs_in(&authentik, "").await && signs_in(&authentik, "trust_emails = true").await);
}

#[tokio::test]
async fn naming_both_endpoints_leaves_the_rest_of_discovery_in_force() {
    let profile = json!({"email": "al@team.example", "email_verified": true});
    let idp = provider(
        json!({}),
        profile.clone(),
        json!({"token_endpoint_auth_methods_supported": ["client_secret_post"]}),
    )
    .await;
    let endpoints = |idp: &StandIn| {
        format!(
            "authorize_url = '{0}/inner/authorize'\ntoken_url = '{0}/inner/token'\njwks_url = '{0}/keys'",
            idp.url
        )
    };
    assert!(signs_in(&idp, &endpoints(&idp)).await, "the address comes from userinfo");
    assert_eq!(idp.received("/inner/token")[0].fields()["client_secret"], "s");

    let unpublished = provider(profile, json!({}), json!({"issuer": null})).await;
    assert!(signs_in(&unpublished, &endpoints(&unpublished)).await);
}

#[tokio::test]
async fn a_callback_may_come_as_a_form_without_cookies() {
    let apple =
        provider(json!({"email": "al@team.example", "email_verified": "true"}), json!({}), json!({})).await;
    let ((_cluster, url), browser) = (begin(&apple, "response_mode = 'form_post'").await, Browser::default());
    let sent = query(browser.open(&format!("{url}?provider=idp")).await.header("location"));
    assert_eq!(sent["response_mode"], "form_post");
    let post = async |result: (&str, &str)| {
        let form = [("state", &*sent["state"]), result, ("user", r#"{"name":{"firstName":"Al"}}"#)];
        send(request("POST", &sent["redirect_uri"]).form(&form)).await.header("location").to_owned()
    };
    assert!(
        browser.open(&post(("error", "user_cancelled_authorize")).await).await.text.contains("cancelled")
    );
    let next = post(("code", &sent["nonce"])).await;
    assert_eq!((get(&next).await.code, browser.open(&next).await.code), (400, 303));
}

#[tokio::test]
async fn apple_is_asked_for_a_form_and_no_profile() {
    let mut cluster = Cluster::plan(0);
    cluster.more_settings =
        "[[identity]]\nname = 'apple'\nkind = 'oidc'\nissuer = 'https://appleid.apple.com'\n\
        client_id = 'com.example.site'\nclient_secret = 's'\nauthorize_url = 'http://127.0.0.1:1/authorize'"
            .into();
    let cluster = cluster.launch().await;
    let (_, url) = App::add(&cluster, "shop").await.begin().await;
    let sent = query(get(&format!("{url}?provider=apple")).await.header("location"));
    assert_eq!([&sent["scope"], &sent["response_mode"]], ["openid email", "form_post"]);
}
