//! Who may call what and how often, TLS, a real proxy, and settings as people save them.

use std::collections::BTreeSet;
use std::path::Path;

use eyrie::{Mode, Servers, Settings};
use tokio::process::Command;

use crate::support::*;

/// Every request that needs no credentials. Any other must refuse a stranger.
const OPEN: [(&str, &str); 4] = [
    (
        "node",
        "GET /docs, GET /docs/viewer.js, GET /docs/swagger-ui-bundle.js, GET /docs/swagger-ui.css, GET /openapi.json",
    ),
    (
        "tokenserver",
        "GET /docs, GET /docs/viewer.js, GET /docs/swagger-ui-bundle.js, GET /docs/swagger-ui.css, GET /openapi.json, \
         GET /, GET /assets/page.css, GET /assets/submit.js, GET /login/{id}, POST /login/{id}, \
         GET /callback/{provider}, POST /callback/{provider}, POST /logout, POST /login, POST /dev/assertion, \
         POST /__cluster__/offer, POST /__cluster__/join",
    ),
    ("assignment", "GET /"),
    (
        "edge",
        "GET /, GET /game, GET /login, POST /login, GET /login/{provider}, POST /logout, GET /eyrie/session, \
         GET /eyrie/page.css, GET /eyrie/game.css, GET /eyrie/game.js, GET /eyrie/uio-store.js",
    ),
];

/// The settings that `eyrie init` writes, with an edge.
async fn one_machine(folder: &Path, port: u16) -> String {
    eyrie(folder, &["init", "--public-url", &local(port)]).await.unwrap();
    std::fs::read_to_string(folder.join("eyrie.toml")).unwrap()
        + &format!("[edge]\nlisten = '127.0.0.1:{}'\n", port + 1)
}

#[tokio::test]
async fn each_route_refuses_a_stranger_unless_it_is_listed_as_open() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(11));
    let file = folder.path().join("eyrie.toml");
    std::fs::write(&file, one_machine(folder.path(), port).await).unwrap();
    let servers =
        Servers::start(&Settings::read(Some(&file), &[]).unwrap(), Mode::Dev, Clock::system()).await.unwrap();
    for ((role, listed), offset) in OPEN.into_iter().zip([10, 0, 2, 1]) {
        // axum lists its routes only in its debug output.
        let router = format!("{:?}", servers.routers.iter().find(|(name, _)| *name == role).unwrap().1);
        let paths: BTreeSet<&str> =
            router.split('"').filter(|text| text.starts_with('/') && !text.contains("__private")).collect();
        let mut open = BTreeSet::new();
        for (path, method) in paths
            .iter()
            .flat_map(|path| ["GET", "POST", "PUT", "PATCH", "DELETE"].map(|method| (path, method)))
        {
            let answer =
                send(request(method, &format!("{}{}", local(port + offset), path.replace(['{', '}'], ""))))
                    .await;
            assert!(answer.code < 500, "{role}: {method} {path}");
            if !matches!(answer.code, 401 | 405) && !answer.text.contains("there is no such route") {
                open.insert(format!("{method} {path}"));
            }
        }
        // The dashboard's own files hold no data.
        let dashboard = Path::new(env!("CARGO_MANIFEST_DIR")).join("node-assignment/dashboard");
        open.retain(|route| {
            role != "assignment" || !dashboard.join(route.trim_start_matches("GET /")).is_file()
        });
        let health = ["GET /__heartbeat__", "GET /__lbheartbeat__", "GET /__version__"];
        assert_eq!(open, listed.split(", ").chain(health).map(String::from).collect(), "{role}");
    }
}

#[tokio::test]
async fn rates_are_limited_for_each_user_and_each_address() {
    let plan = Cluster::plan(1).with("limits__user_rate", 2).with("limits__anonymous_rate", 2);
    let mut cluster = plan.launch().await;
    let (alice, bob) = (cluster.login("alice").await, cluster.login("bob").await);
    let flood = async |one: &dyn Fn(usize) -> reqwest::RequestBuilder| {
        futures_util::future::join_all((0..60).map(|turn| send(one(turn))))
            .await
            .into_iter()
            .find(|answer| answer.code != 200)
    };
    flood(&|_| alice.request("GET", "/game", "")).await.unwrap().refused(429, "rate-limited", "slow down");
    bob.get("/game").await.ok();

    let url = format!("{}/docs", cluster.token_server);
    let from_many = |turn| request("GET", &url).header("x-forwarded-for", format!("192.0.2.{turn}"));
    assert_eq!(
        flood(&from_many).await.unwrap().code,
        429,
        "a stranger's word for their address counts for nothing"
    );
    cluster.set("http__trusted_proxies", "127.0.0.1");
    cluster.restart(Role::TokenServer).await;
    assert!(flood(&from_many).await.is_none());
}

#[tokio::test]
async fn files_are_read_as_people_save_them_and_secrets_can_be_in_files() {
    let mut cluster = Cluster::of(1).await;
    cluster.kill(Role::TokenServer).await;
    let read = |name: &str| std::fs::read_to_string(cluster.folder().join(name)).unwrap();
    let settings = read("eyrie.toml")
        .replace(&format!("master_secrets = ['{MASTER}']"), "master_secrets_file = 'master'");
    let files =
        [("eyrie.toml", settings), ("acme.json", read("acme.json")), ("master", format!(" {MASTER} \t\n\n"))];
    let savings: [fn(String) -> Vec<u8>; 3] = [
        String::into_bytes,
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let file = cluster.folder().join("eyrie.toml");
    for save in savings {
        for (name, text) in &files {
            std::fs::write(
                cluster.folder().join(name),
                save(format!("\u{feff}{}", text.replace('\n', "\r\n"))),
            )
            .unwrap();
        }
        let servers =
            Servers::start(&Settings::read(Some(&file), &[]).unwrap(), Mode::Serve, cluster.clock.clone())
                .await
                .unwrap();
        cluster.login("alice").await.increment().await.ok();
        servers.stop().await;
    }
    std::fs::write(cluster.folder().join("other"), "please-CHANGE_ME-before-you-go-to-production").unwrap();
    let placeholder =
        Settings::read(Some(&file), &[("EYRIE_DIRECTORY__MASTER_SECRETS_FILE".into(), "other".into())]);
    assert!(format!("{:#}", placeholder.unwrap_err()).contains("placeholder"));
}

/// Writes a certificate for `localhost`, and gives a provider's settings with one of its assertions.
async fn certify(folder: &Path) -> (String, String) {
    let mut openssl = Command::new("openssl");
    let options = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost \
        -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE";
    openssl.args(options.split_whitespace()).current_dir(folder);
    finish(openssl).await.unwrap();
    let signer = Signer::ed();
    std::fs::write(folder.join("keys.json"), signer.jwk().to_string()).unwrap();
    let provider = "[[identity]]\nname = 'a'\nkind = 'oidc'\nissuer = 'urn:a'\naudiences = ['b']\njwks_file = 'keys.json'\n";
    (
        provider.to_owned(),
        signer.jwt(
            &json!({"iss": "urn:a", "aud": "b", "sub": "alice", "exp": Clock::system().seconds() + 600}),
        ),
    )
}

#[tokio::test]
async fn a_key_file_in_another_format_is_named_as_such() {
    let folder = tempfile::tempdir().unwrap();
    let ((provider, _), path) = (certify(folder.path()).await, folder.path());
    let mut openssl = Command::new("openssl");
    openssl.args("x509 -in cert.pem -outform DER -out cert.der".split(' ')).current_dir(path);
    finish(openssl).await.unwrap();
    let settings = format!(
        "[directory]\nurl = 'sqlite://d.db'\n[http]\ntls_certificate = 'cert.der'\ntls_key = 'key.pem'\n{}",
        provider.replace("keys.json", "cert.pem")
    );
    std::fs::write(path.join("eyrie.toml"), settings).unwrap();
    let findings = eyrie(path, &["doctor", "--json"]).await.unwrap_err();
    assert!(findings.contains("cert.der is DER or PKCS #12"), "{findings}");
    assert!(findings.contains("cert.pem is PEM; it must be a JSON Web Key Set"), "{findings}");
}

async fn increment_over_tls(folder: &Path, assertion: &str) {
    let arguments = ["call", "--assertion", assertion, "POST", "/game/increment"];
    assert!(eyrie(folder, &arguments).await.unwrap_err().contains("certificate"));
    let mut trusting = eyrie_command(folder, &arguments);
    trusting.env("SSL_CERT_FILE", "cert.pem");
    assert_eq!(finish(trusting).await.unwrap(), "{\"number\":1,\"highest\":1}\n");
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn the_server_speaks_tls_itself() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(11));
    let (folder, (provider, assertion)) = (folder.path(), certify(folder.path()).await);
    let settings = one_machine(folder, port).await.replace("http://127.0.0.1", "https://localhost");
    std::fs::write(
        folder.join("eyrie.toml"),
        settings + &provider + "[http]\ntls_certificate = 'cert.pem'\ntls_key = 'key.pem'",
    )
    .unwrap();
    let edge = Settings::read(Some(&folder.join("eyrie.toml")), &[]).unwrap().edge.unwrap();
    assert_eq!(edge.url().unwrap().as_str(), format!("https://127.0.0.1:{}", port + 1));
    let _server = Process::spawn(eyrie_command(folder, &["serve"]), folder).listening(port).await;
    increment_over_tls(folder, &assertion).await;
}

#[tokio::test]
#[ignore = "needs nginx and openssl"]
async fn the_nginx_example_works() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_ports(4));
    let (folder, (provider, assertion)) = (folder.path(), certify(folder.path()).await);
    eyrie(folder, &["init", "--public-url", &format!("https://localhost:{port}")]).await.unwrap();
    let on_free_ports = |text: String| {
        (1..).zip([8000, 8010, 8002]).fold(text, |text, (offset, usual)| {
            text.replace(&format!("127.0.0.1:{usual}"), &format!("127.0.0.1:{}", port + offset))
        })
    };
    std::fs::write(
        folder.join("eyrie.toml"),
        on_free_ports(std::fs::read_to_string(folder.join("eyrie.toml")).unwrap()) + &provider,
    )
    .unwrap();
    let example = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/nginx.conf")).unwrap();
    let example = on_free_ports(example)
        .replace("listen 443", &format!("listen 127.0.0.1:{port}"))
        .replace("/etc/eyrie", folder.to_str().unwrap());
    std::fs::write(
        folder.join("nginx.conf"),
        example.replace("eyrie.example.com", "localhost").replace("http {", "http { access_log off;"),
    )
    .unwrap();

    let _server = Process::spawn(eyrie_command(folder, &["serve"]), folder).listening(port + 1).await;
    let mut nginx = Command::new("nginx");
    nginx.arg("-p").arg(folder).args([
        "-c",
        "nginx.conf",
        "-e",
        "stderr",
        "-g",
        "daemon off; master_process off; pid nginx.pid;",
    ]);
    let _nginx = Process::spawn(nginx, folder).listening(port).await;
    increment_over_tls(folder, &assertion).await;
}

#[test]
fn a_wrong_limit_is_named_whichever_crate_it_belongs_to() {
    let read = |key: &str, value: &str| {
        Settings::read(None, &[(format!("EYRIE_LIMITS__{key}"), value.to_owned())])
            .map_err(|error| format!("{error:#}"))
    };
    assert_eq!(read("DEVICES", "7").unwrap().limits.quotas.devices, 7);
    assert_eq!(read("BODY_BYTES", "8").unwrap().limits.http.body_bytes, 8);
    for (key, value, message) in [
        ("DEVICE", "1", "unknown setting `limits.device`; did you mean `devices`?"),
        ("BODY_BYTE", "1", "did you mean `body_bytes`?"),
        ("DEVICES", "many", "`devices`: expected"),
        ("CONNECTIONS", "0", "`connections`: invalid value"),
    ] {
        let error = read(key, value).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}

#[tokio::test]
async fn a_static_file_is_sent_again_only_if_the_browser_has_another() {
    let cluster = Cluster::of(0).await;
    let (style, script) = (
        format!("{}/assets/page.css", cluster.token_server),
        format!("{}/assets/submit.js", cluster.token_server),
    );
    let first = get(&style).await;
    assert_eq!(first.header("content-type"), "text/css; charset=utf-8");
    let again = async |url: &str, tag: &str| send(request("GET", url).header("if-none-match", tag)).await;
    for tag in [first.header("etag"), &format!("\"other\", W/{}", first.header("etag"))] {
        let answer = again(&style, tag).await;
        assert_eq!((answer.code, &*answer.text, answer.header("etag")), (304, "", first.header("etag")));
    }
    let other = again(&script, first.header("etag")).await;
    assert_eq!((other.code, other.header("content-type")), (200, "text/javascript; charset=utf-8"));
}

#[tokio::test]
#[ignore = "needs openssl"]
async fn a_renewed_certificate_is_served_without_a_restart() {
    let mut cluster =
        Cluster::plan(0).with("http__tls_certificate", "old.pem").with("http__tls_key", "old.key");
    for name in ["old", "new"] {
        issue_certificate(cluster.folder(), name, "localhost").await;
    }
    cluster.start(Role::TokenServer).await;
    let (file, url) = (
        |name: &str| cluster.folder().join(name),
        cluster.token_server.replace("http://127.0.0.1", "https://localhost"),
    );
    let is_signed_by = async |ca: &str| {
        let ca = reqwest::Certificate::from_pem(&std::fs::read(file(ca)).unwrap()).unwrap();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([ca]).build().unwrap();
        client.get(format!("{url}/__lbheartbeat__")).send().await.is_ok()
    };
    assert!(is_signed_by("old-ca.pem").await);
    std::fs::rename(file("new.pem"), file("old.pem")).unwrap();
    assert!(is_signed_by("old-ca.pem").await, "half a renewal changes nothing");
    std::fs::rename(file("new.key"), file("old.key")).unwrap();
    assert_eq!((is_signed_by("old-ca.pem").await, is_signed_by("new-ca.pem").await), (false, true));
}
