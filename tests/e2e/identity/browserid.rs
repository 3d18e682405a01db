use crate::support::*;

fn public_key(signer: &Signer) -> Value {
    let (mut number, mut digits) = (signer.modulus(), Vec::new());
    while number.iter().any(|&byte| byte != 0) {
        let mut rest = 0;
        for byte in &mut number {
            let value = rest * 256 + u32::from(*byte);
            (*byte, rest) = ((value / 10) as u8, value % 10);
        }
        digits.push(char::from_digit(rest, 10).unwrap());
    }
    json!({"algorithm": "RS", "n": digits.iter().rev().collect::<String>(), "e": "65537"})
}

#[tokio::test]
async fn a_backed_assertion_is_verified_here() {
    let (issuer, user, mut cluster) = (Signer::rsa(0), Signer::rsa(1), Cluster::plan(1));
    std::fs::write(
        cluster.folder().join("issuer.json"),
        json!({"public-key": public_key(&issuer)}).to_string(),
    )
    .unwrap();
    cluster.more_settings = "[[identity]]\nname = 'persona'\nkind = 'browserid'\nissuer = 'login.example'\n\
        audiences = ['https://token.example']\njwks_file = 'issuer.json'"
        .into();
    let cluster = cluster.launch().await;
    let now = cluster.clock.millis();
    let certificate = |signer: &Signer, changes| {
        let claims = json!({
            "iss": "login.example", "iat": now, "exp": now + 60_000, "fxa-generation": 5,
            "public-key": public_key(&user), "principal": {"email": "alice@login.example"},
        });
        signer.jwt_with(json!({"kid": null}), &with(claims, changes))
    };
    let assertion = |signer: &Signer, changes| {
        signer.jwt(&with(json!({"aud": "https://token.example:443", "exp": now + 60_000}), changes))
    };
    let ask = async |scheme: &str, certificate: &str, assertion: &str| {
        let url = format!("{}/1.0/app/request_token", cluster.token_server);
        send(request("GET", &url).header("authorization", format!("{scheme} {certificate}~{assertion}")))
            .await
    };
    let (good_certificate, good_assertion) =
        (certificate(&issuer, json!({})), assertion(&user, json!({"fxa-generation": 99})));
    for scheme in ["Browser-ID", "BrowserID"] {
        cluster.session(ask(scheme, &good_certificate, &good_assertion).await).increment().await.ok();
    }
    assert_eq!(
        cluster.directory.column("generation", "users"),
        [5],
        "the user's own claims count for nothing"
    );
    let older = certificate(&issuer, json!({"fxa-generation": 4}));
    assert_eq!(ask("BrowserID", &older, &good_assertion).await.outcome(), (401, "invalid-generation"));

    for (certificate, cause) in [
        (certificate(&user, json!({})), "not signed"),
        (certificate(&issuer, json!({"iss": "evil.example"})), "`iss`"),
        (certificate(&issuer, json!({"exp": now - 61_000})), "expired"),
        (certificate(&issuer, json!({"principal": null})), "principal"),
        (
            certificate(
                &issuer,
                json!({"public-key": {"algorithm": "DS", "p": "1", "q": "1", "g": "1", "y": "1"}}),
            ),
            "DSA",
        ),
        (certificate(&issuer, json!({"public-key": {"algorithm": "RS", "n": "3233", "e": "17"}})), "2048"),
        (format!("{good_certificate}~{good_certificate}"), "one certificate"),
    ] {
        ask("BrowserID", &certificate, &good_assertion).await.refused(401, "invalid-credentials", cause);
    }
    for (assertion, cause) in [
        (assertion(&issuer, json!({})), "certified key"),
        (assertion(&user, json!({"aud": "http://token.example"})), "`aud`"),
        (assertion(&user, json!({"exp": now / 1000 + 60})), "expired"),
        (user.jwt_with(json!({"alg": "DS128"}), &json!({})), "DSA"),
    ] {
        ask("BrowserID", &good_certificate, &assertion).await.refused(401, "invalid-credentials", cause);
    }
    assert_eq!(
        send(cluster.token_request(&good_certificate)).await.code,
        401,
        "a certificate is public, and no bearer token"
    );
}
