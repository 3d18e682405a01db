//! Mozilla's error bodies, whole, and the order of its checks.

use crate::support::mozilla::{Mozilla, SCOPE, token};
use crate::support::*;

#[track_caller]
fn is(answer: Answer, code: u16, [status, location, name, description]: [&str; 4]) {
    let body = json!({"status": status, "errors": [{"location": location, "name": name, "description": description}]});
    assert_eq!((answer.code, &answer.json), (code, &body));
    assert_eq!(answer.header("www-authenticate") == "Bearer", code == 401);
    assert_eq!(answer.headers.contains_key("retry-after"), code == 503);
    assert!(answer.headers.contains_key("x-timestamp"));
}

fn unauthorized(status: &str) -> [&str; 4] {
    [status, "body", "", "Unauthorized"]
}

const SERVER_ERROR: [&str; 4] = ["internal-error", "internal", "", "Server error"];

/// Each request is also wrong in every way that is checked later.
#[tokio::test]
async fn the_request_is_checked_in_order() {
    let mozilla = Mozilla::plan().await.with("TOKENSERVER__ALLOW_NEW_USERS", false).launch().await;
    let bearer = format!("bEARER {}", token("alice", None));
    let ask = async |path: &str, headers: &[(&str, &[u8])]| {
        let url = format!("{}{path}?duration=1&duration=2", mozilla.url);
        send(
            headers.iter().fold(request("GET", &url), |request, (name, value)| request.header(*name, *value)),
        )
        .await
    };
    let with_keys = async |key_id: &[u8], state: Option<&[u8]>| {
        let headers = [("authorization", bearer.as_bytes()), ("x-keyid", key_id)];
        ask("/1.0/foo/1", &[&headers[..], state.map(|state| ("x-client-state", state)).as_slice()].concat())
            .await
    };
    is(ask("/1.0/foo/1", &[]).await, 401, unauthorized("error"));
    for malformed in [&b"Bearer"[..], b"Bearer \xff"] {
        is(ask("/1.0/foo/1", &[("authorization", malformed)]).await, 401, unauthorized("error"));
    }
    is(
        ask("/1.0/foo/1", &[("authorization", b"BrowserID x")]).await,
        401,
        ["error", "body", "", "Unsupported"],
    );
    is(
        ask("/1.0/foo/1", &[("authorization", b"Bearer junk")]).await,
        401,
        unauthorized("invalid-credentials"),
    );
    is(
        ask("/1.0/foo/1", &[("authorization", bearer.as_bytes())]).await,
        401,
        ["invalid-key-id", "header", "", "Missing X-KeyID header"],
    );
    is(with_keys(b"\xff", Some(b"!")).await, 401, ["invalid-key-id", "header", "", "Invalid X-KeyID header"]);
    for malformed in ["1234", "1234-qqo=", "1234-qqp", "1234-q+o"] {
        is(with_keys(malformed.as_bytes(), Some(b"!")).await, 401, unauthorized("invalid-credentials"));
    }
    let invalid_state = ["error", "header", "X-Client-State", "Invalid client state value"];
    for malformed in ["!", "", &"a".repeat(33)] {
        is(with_keys(b"x-qqo", Some(malformed.as_bytes())).await, 400, invalid_state);
    }
    is(with_keys(format!("1-{}", b64([7; 17])).as_bytes(), None).await, 400, invalid_state);
    is(with_keys(b"x-qqo", Some(b"AAAA")).await, 401, unauthorized("invalid-client-state"));
    for malformed in ["x-qqo", "-qqo", "9223372036854775808-qqo"] {
        is(with_keys(malformed.as_bytes(), Some(b"aaaa")).await, 401, unauthorized("invalid-credentials"));
    }
    is(
        with_keys(b"+0012-qqo", Some(b"\xff")).await,
        404,
        ["error", "url", "application", "Unsupported application"],
    );
    let good = [("authorization", bearer.as_bytes()), ("x-keyid", b"12-qqo")];
    is(ask("/1.0/sync/1.2", &good).await, 404, ["error", "url", "1.2", "Unsupported application version"]);
    is(
        ask("/1.0/sync/1.5", &good).await,
        403,
        ["new-users-disabled", "body", "", "New users are not allowed"],
    );

    let uid = mozilla.add_user("alice", "99, 99, 'bbbb', 1, 1, 1");
    mozilla.set_nodes(&[]);
    is(ask("/1.0/sync/1.5", &good).await, 503, SERVER_ERROR);
    mozilla.db.sql(&format!("UPDATE users SET generation = {}", i64::MAX));
    is(ask("/1.0/sync/1.5", &good).await, 500, SERVER_ERROR);
    mozilla.db.sql("UPDATE users SET generation = 99");
    mozilla.set_nodes(&["1, 0, 1, 0, 0"]);
    is(ask("/1.0/sync/1.5", &good).await, 400, ["error", "url", "", "invalid query params"]);
    assert_eq!(
        mozilla.db.count(&format!("users WHERE uid > {uid}")),
        1,
        "the new row stays although the request failed"
    );
    assert_eq!(send(request("HEAD", &format!("{}/1.0/sync/1.5", mozilla.url))).await.code, 405);
}

#[tokio::test]
async fn the_record_is_checked_in_order() {
    let mozilla = Mozilla::new().await;
    mozilla.add_user("alice", "10, 10, 'cccc', 1, 2, 1");
    let uid = mozilla.add_user("alice", "100, 50, 'aaaa', 2, NULL, 1");
    for (generation, keys, state, expected) in [
        (Some(59), 60, "", "invalid-keysChangedAt"),
        (Some(1), 1, "", "empty string"),
        (Some(1), 1, "cccc", "stale value"),
        (Some(100), 1, "bbbb", "new value with no generation change"),
        (Some(101), 50, "bbbb", "new value with no keys_changed_at change"),
        (None, 50, "bbbb", "new value with no keys_changed_at change"),
        (Some(99), 49, "aaaa", "invalid-generation"),
        (Some(100), 49, "aaaa", "invalid-keysChangedAt"),
        (Some(100), 0, "aaaa", "invalid-keysChangedAt"),
    ] {
        let description = format!("Unacceptable client-state value {expected}");
        let body = if expected.contains(' ') {
            ["invalid-client-state", "header", "X-Client-State", &description]
        } else {
            unauthorized(expected)
        };
        is(mozilla.ask("alice", generation, keys, state).await, 401, body);
    }
    assert_eq!((mozilla.db.count("users"), mozilla.row(uid)), (2, [Some(100), Some(50), None]));
}

#[tokio::test]
async fn failures_of_the_database() {
    let mozilla = Mozilla::plan().await.with("TOKENSERVER__DATABASE_REQUEST_TIMEOUT", 1).launch().await;
    mozilla.uid("alice", 1, 1, "aaaa").await;
    let lock = mozilla.db.lock("users");
    is(mozilla.ask("alice", 2, 1, "aaaa").await, 504, ["elapsed", "body", "", "Elapsed"]);
    drop(lock);
    mozilla.db.sql("ALTER TABLE nodes RENAME TO away");
    is(mozilla.ask("alice", 2, 1, "aaaa").await, 503, SERVER_ERROR);
    mozilla.db.sql("ALTER TABLE away RENAME TO nodes; DELETE FROM services");
    is(mozilla.ask("alice", 2, 1, "aaaa").await, 500, SERVER_ERROR);
}

#[tokio::test]
async fn an_opaque_token_is_verified_by_the_provider() {
    let mozilla = Mozilla::new().await;
    let answer = |changes| with(json!({"user": "alice", "scope": ["profile", SCOPE]}), changes).to_string();
    for changes in [
        json!({"code": 401}),
        json!({"user": null}),
        json!({"scope": null}),
        json!({"scope": ["profile", "https:", format!("{SCOPE}/x")]}),
        json!({"user": "x".repeat(255)}),
    ] {
        is(mozilla.present(&answer(changes)).await, 401, unauthorized("invalid-credentials"));
    }
    for code in [429, 500] {
        is(
            mozilla.present(&answer(json!({"code": code}))).await,
            503,
            ["error", "body", "", "Resource is not available"],
        );
    }
    let generation = i64::MAX - 1;
    let uid = mozilla
        .present(&answer(json!({"generation": generation, "scope": ["https://identity.mozilla.com/apps"]})))
        .await
        .ok()["uid"]
        .clone();
    assert_eq!(mozilla.row(uid.as_i64().unwrap())[0], Some(generation));

    let down =
        Mozilla::plan().await.with("TOKENSERVER__FXA_OAUTH_SERVER_URL", local(free_ports(1))).launch().await;
    assert_eq!(down.present(&Signer::rsa(0).jwt(&json!({}))).await.code, 503);
}

#[tokio::test]
async fn a_jwt_is_verified_here() {
    let (primary, secondary) = (Signer::rsa(0), Signer::rsa(1));
    let pinned =
        Mozilla::plan().await.with_key("PRIMARY", &primary).with_key("SECONDARY", &secondary).launch().await;
    let keys = json!({"keys": [primary.jwk()]});
    let provider = StandIn::new(move |_| reply(200, keys.clone())).await;
    let fetching = Mozilla::plan()
        .await
        .with("TOKENSERVER__FXA_OAUTH_SERVER_URL", format!("{}/v1/", provider.url))
        .launch()
        .await;

    let now = pinned.now() / 1000;
    let jwt = |signer: &Signer, header, changes| {
        let claims = with(
            json!({"sub": "alice", "scope": SCOPE, "exp": now + 600, "fxa-generation": 7, "aud": "any", "iss": "any"}),
            changes,
        );
        signer.jwt_with(with(json!({"typ": "at+JWT", "kid": "ignored"}), header), &claims)
    };
    pinned.present(&jwt(&secondary, json!({"typ": "application/at+jwt"}), json!({}))).await.ok();
    for mozilla in [&pinned, &fetching] {
        for separator in [" ", ","] {
            mozilla
                .present(&jwt(&primary, json!({}), json!({"scope": format!("profile{separator}{SCOPE}")})))
                .await
                .ok();
        }
        assert_eq!(mozilla.db.column("generation", "users"), [7]);
        for (header, changes) in [
            (json!({"typ": null}), json!({})),
            (json!({"typ": "JWT"}), json!({})),
            (json!({"alg": "HS256"}), json!({})),
            (json!({}), json!({"exp": now - 120})),
            (json!({}), json!({"exp": null})),
            (json!({}), json!({"sub": null})),
            (json!({}), json!({"scope": "profile"})),
        ] {
            is(
                mozilla.present(&jwt(&primary, header, changes)).await,
                401,
                unauthorized("invalid-credentials"),
            );
        }
    }
    assert_eq!((pinned.accounts.received("").len(), provider.received("/v1/jwks").len()), (0, 1));
    is(
        fetching.present(&jwt(&secondary, json!({}), json!({}))).await,
        401,
        unauthorized("invalid-credentials"),
    );
    assert!(provider.received("/verify").is_empty());
    pinned.present(&token("bob", None)).await.ok();
}
