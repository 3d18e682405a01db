//! The real binary, as a newcomer meets it.

use std::path::Path;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

async fn dev(folder: &Path, port: u16) -> Process {
    let process = Process::spawn(eyrie_command(folder, &["dev", "--port", &port.to_string()]), folder)
        .serving(&local(port))
        .await;
    eventually("it says what to try", async || process.log().contains("Try")).await;
    process
}

#[tokio::test]
async fn dev_and_call_work_from_an_empty_folder_and_keep_their_data() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, port) = (folder.path(), free_ports(13));
    let mut process = dev(folder, port).await;
    let call = async |port, arguments: &[&str]| {
        eyrie(folder, &[&["call", "--server", &local(port)], arguments].concat()).await
    };
    assert_eq!(
        call(port, &["--dev-user", "alice", "POST", "/game/increment"]).await.unwrap(),
        "{\"number\":1,\"highest\":1}\n"
    );
    let assertion = send(
        request("POST", &format!("{}/dev/assertion", local(port)))
            .json(&json!({"subject": "bob", "generation": 1})),
    )
    .await
    .ok();
    call(
        port,
        &["--assertion", assertion["assertion"].as_str().unwrap(), "PUT", "/game", r#"{"number": 7}"#],
    )
    .await
    .unwrap();
    assert!(
        call(port, &["--dev-user", "bob", "GET", "/game"]).await.unwrap_err().contains("invalid-generation")
    );
    assert!(
        call(port, &["--dev-user", "alice", "GET", "/preferences/none"])
            .await
            .unwrap_err()
            .contains("404 not-found")
    );
    let nodes: Value = serde_json::from_str(
        &eyrie(folder, &["nodes", "list", "--json", "--config", ".eyrie/eyrie.toml"]).await.unwrap(),
    )
    .unwrap();
    assert_eq!(
        [&nodes[1]["url"], &nodes[1]["service"], &nodes[1]["users"]],
        [&json!(local(port + 11)), &json!("app-1.0"), &json!(1)]
    );

    for server in [local(port), local(port + 10)] {
        let (api, page) =
            (get(&format!("{server}/openapi.json")).await.ok(), get(&format!("{server}/docs")).await.text);
        assert!(
            api["paths"].as_object().unwrap().keys().all(|path| page.contains(path)) && !page.contains("//"),
            "{page}"
        );
        assert_eq!(get(&format!("{server}/__version__")).await.ok()["version"], env!("CARGO_PKG_VERSION"));
    }
    assert!(eyrie(folder, &["dev"]).await.unwrap_err().contains("in use"));
    process.signal("INT").await;
    assert!(process.succeeds().await);
    assert!(call(port, &["--dev-user", "alice", "GET", "/game"]).await.unwrap_err().contains("eyrie dev"));
    assert!(eyrie(folder, &["dev", "--nodes", "1"]).await.unwrap_err().contains("--nodes 2"));

    // One port up, the first node has the second's old address.
    let mut process = dev(folder, port + 1).await;
    eventually("both shards are back", async || {
        let game = call(port + 1, &["--dev-user", "alice", "GET", "/game"]).await.unwrap();
        game == "{\"number\":1,\"highest\":7}\n"
    })
    .await;
    process.kill().await;
    let _serve = Process::spawn(eyrie_command(folder, &["serve", "--config", ".eyrie/eyrie.toml"]), folder)
        .serving(&local(port + 1))
        .await;
    assert!(
        call(port + 1, &["--dev-user", "alice", "GET", "/game"])
            .await
            .unwrap_err()
            .contains("is not `eyrie dev`")
    );
    assert!(
        call(port + 1, &["--assertion", assertion["assertion"].as_str().unwrap(), "GET", "/game"])
            .await
            .unwrap_err()
            .contains("401")
    );
}

#[tokio::test]
async fn init_then_serve_is_an_install_that_lacks_only_a_provider() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, url) = (folder.path(), local(free_ports(11)));
    assert!(eyrie(folder, &["serve"]).await.unwrap_err().contains("eyrie init"));
    eyrie(folder, &["init", "--public-url", &url]).await.unwrap();
    let (file, signer) = (folder.join("eyrie.toml"), Signer::ec());
    let written = std::fs::read_to_string(&file).unwrap();
    assert!(eyrie(folder, &["init"]).await.unwrap_err().contains("never overwritten"));
    assert_eq!(std::fs::read_to_string(&file).unwrap(), written);
    assert_eq!(eyrie(folder, &["migrate"]).await.unwrap().lines().count(), 3);
    #[cfg(unix)]
    for private in ["eyrie.toml", "directory.db"] {
        assert_eq!(
            std::os::unix::fs::PermissionsExt::mode(&folder.join(private).metadata().unwrap().permissions())
                & 0o077,
            0
        );
    }

    let mut server = Process::spawn(eyrie_command(folder, &["serve"]), folder).serving(&url).await;
    eventually("it says what is missing", async || server.log().contains("[[identity]]")).await;
    assert!(eyrie(folder, &["serve"]).await.unwrap_err().contains("cannot listen"));
    server.kill().await;

    std::fs::write(folder.join("keys.json"), json!({"keys": [signer.jwk()]}).to_string()).unwrap();
    std::fs::write(&file, written + "[[identity]]\nname = 'a'\nkind = 'oidc'\nissuer = 'urn:a'\naudiences = ['b']\njwks_file = 'keys.json'").unwrap();
    // Relative paths start at the file, wherever the server is started.
    let _server =
        Process::spawn(eyrie_command(Path::new("/"), &["serve", "--config", file.to_str().unwrap()]), folder)
            .serving(&url)
            .await;
    let assertion = signer
        .jwt(&json!({"iss": "urn:a", "aud": "b", "sub": "alice", "exp": Clock::system().seconds() + 600}));
    assert!(
        eyrie(folder, &["call", "--assertion", &assertion, "POST", "/game/increment"])
            .await
            .unwrap()
            .contains("\"number\":1")
    );
    eyrie(folder, &["doctor"]).await.unwrap();
}

#[tokio::test]
async fn sigterm_finishes_the_request_in_flight() {
    let mut cluster = Cluster::plan(1).apart().launch().await;
    let (alice, port, body) = (cluster.login("alice").await, cluster.nodes[0].port, r#"{"number":5}"#);
    let signature = alice.sign("PUT", &format!("{}/game", alice.endpoint), Some(body.as_bytes()), 0);
    let mut stream = tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap();
    let head = format!(
        "host: x\r\nauthorization: {signature}\r\ncontent-type: application/json\r\ncontent-length: 12\r\nexpect: 100-continue"
    );
    stream
        .write_all(format!("PUT /app/1.0/users/1/game HTTP/1.1\r\n{head}\r\n\r\n").as_bytes())
        .await
        .unwrap();
    stream.readable().await.unwrap();

    cluster.process(Role::Node(0)).signal("TERM").await;
    eventually("the port closes", async || {
        tokio::net::TcpStream::connect(("127.0.0.1", port)).await.is_err()
    })
    .await;
    stream.write_all(body.as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    assert!(answer.contains("HTTP/1.1 200") && cluster.process(Role::Node(0)).succeeds().await, "{answer}");
}

#[tokio::test]
async fn node_commands_take_a_url_in_any_spelling() {
    let cluster = Cluster::of(0).await;
    let secret = cluster.eyrie("nodes secret https://node.example").await.unwrap();
    assert_eq!(
        (secret.len(), cluster.eyrie("nodes secret HTTPS://Node.Example:443/").await.unwrap()),
        (65, secret)
    );
    let (port, add) =
        (free_ports(1), async |url| cluster.eyrie(&format!("nodes add {url} --capacity 3")).await);
    let url = format!("https://localhost:{port}");
    add(format!("HTTPS://LocalHost:{port}/")).await.unwrap();
    assert!(add(url.clone()).await.unwrap_err().contains("already"));
    assert!(add(format!("{url}/{}", "x".repeat(50))).await.unwrap_err().contains("64"));
    let listed = cluster.eyrie("nodes list").await.unwrap();
    assert_eq!(
        listed.lines().nth(1).unwrap().split_whitespace().collect::<Vec<_>>(),
        [&url, "app-1.0", "0", "3", "-", "-", "failing"]
    );
    assert_eq!(cluster.directory.column("available", "nodes"), [3]);
}

#[test]
fn a_wrong_setting_is_named_and_no_secret_is_shown() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("eyrie.toml");
    let directory = "[directory]\nurl = 'sqlite://d.db'\n";
    for (text, variable, cause) in [
        (
            "[tokenserver]\ntoken_duraton = 1".to_owned(),
            None,
            "unknown setting `tokenserver.token_duraton`; did you mean `token_duration`?",
        ),
        ("[tokenservr]".to_owned(), None, "did you mean `tokenserver`?"),
        (
            "[[identity]]\nname = 'a'\nkind = 'oidc'\naudience = 'b'".to_owned(),
            None,
            "did you mean `audiences`?",
        ),
        (String::new(), Some("EYRIE_LIMITS__BODYBYTES"), "did you mean `body_bytes`?"),
        (String::new(), Some("EYRIE_TOKENSERVER__TOKEN_DURATION"), "`tokenserver.token_duration`"),
        ("[tokenserver]\ntoken_duration = 0".to_owned(), None, "`tokenserver.token_duration`"),
        ("[tokenserver]".to_owned(), None, "need a [directory]"),
        ("[node]\ndatabase_url = 'sqlite://n.db'".to_owned(), None, "public_url"),
        (format!("{directory}master_secrets = ['hunter2']"), None, "shorter than 32"),
        (format!("{directory}master_secrets = [hunter2]"), None, "line 3"),
        (format!("{directory}master_secrets = ['{MASTER}']\nsync_secret = '{MASTER}'"), None, "must differ"),
        ("[directory]\nurl = 'oracle://u:hunter2@db/x'".to_owned(), None, "postgres:// or mysql://"),
        ("[tokenserver]\nLISTEN = 'a'".to_owned(), None, "did you mean `listen`?"),
        ("[node]\nallow_new_users = false".to_owned(), None, "under the right [section]"),
        ("[node]\nservice = 'sync'".to_owned(), None, "app-1.0 and sync-1.5"),
        ("[identity]\nname = 'a'".to_owned(), None, "write it as [[identity]]"),
        ("[[identity]]\nname = 'a'\nkind = 'ldap'".to_owned(), None, "`identity[0].kind`: that is none"),
        ("[[identity]]\nname = 'a'".to_owned(), None, "`identity[0].kind` is missing"),
        ("[tokenserver]\nallow_new_users = no".to_owned(), None, "`true` or `false`"),
        ("[directory]\nsync_secret = “hunter2”".to_owned(), None, "curly quotes"),
        ("[directory]\nurl\u{a0}= 'a'".to_owned(), None, "non-breaking space"),
        ("[directory]\nurl = \"sqlite://C:\\Users\"".to_owned(), None, "single quotes"),
    ] {
        std::fs::write(&file, &text).unwrap();
        let environment: Vec<_> =
            variable.map(|name| (name.to_owned(), "hunter2".to_owned())).into_iter().collect();
        let error = format!("{:#}", eyrie::Settings::read(Some(&file), &environment).unwrap_err());
        assert!(
            error.contains(cause) && !error.contains("hunter2") && !error.contains(MASTER),
            "{text}: {error}"
        );
    }
}

#[tokio::test]
async fn plain_http_never_goes_through_a_proxy_of_the_environment() {
    let (cluster, proxy) = (Cluster::of(1).await, StandIn::new(|_| reply(502, json!({}))).await);
    let assertion = cluster.signer.jwt(&cluster.claims("alice"));
    let arguments = ["call", "--server", &cluster.token_server, "--assertion", &assertion, "GET", "/game"];
    let mut call = eyrie_command(cluster.folder(), &arguments);
    call.envs(["HTTP_PROXY", "ALL_PROXY", "HTTPS_PROXY"].map(|name| (name, &proxy.url)));
    assert!(finish(call).await.unwrap().contains("number"));
    assert_eq!(proxy.received("").len(), 0);
}

#[test]
fn a_variable_that_lacks_an_underscore_gets_a_warning() {
    let environment = ["EYRIE_TOKENSERVER_LISTEN", "EYRIE_BIN", "EYRIE_LOG__LEVEL"];
    let settings = eyrie::Settings::read(None, &environment.map(|name| (name.to_owned(), "info".to_owned())));
    assert_eq!(
        settings.unwrap().warnings,
        ["EYRIE_TOKENSERVER_LISTEN is ignored; did you mean EYRIE_TOKENSERVER__LISTEN?"]
    );
}

#[tokio::test]
async fn a_flag_may_come_before_the_arguments_with_or_without_its_value() {
    let cluster = Cluster::of(0).await;
    let url = local(free_ports(1));
    for (command, flags) in [
        ("add --capacity 1 --backoff URL", [false, true]),
        ("set --downed URL", [true, true]),
        ("set --downed false --backoff false URL", [false, false]),
        ("set --backoff --downed URL", [true, true]),
        ("set URL --downed=false --backoff", [false, true]),
    ] {
        let node = cluster.eyrie_json(&format!("nodes {}", command.replace("URL", &url))).await;
        assert_eq!([&node["downed"], &node["backoff"]], flags, "{command}");
    }
}

#[test]
fn words_may_be_in_any_case_and_a_file_of_secrets_may_have_comments() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("eyrie.toml");
    std::fs::write(
        folder.path().join("secrets"),
        format!("# made on the first of March for the new server\r\n{MASTER}\r\n"),
    )
    .unwrap();
    let text = "[directory]\nurl = 'sqlite://d.db'\nmaster_secrets_file = 'secrets'\n[log]\nformat = 'JSON'";
    std::fs::write(&file, text).unwrap();
    let settings = eyrie::Settings::read(Some(&file), &[]).unwrap();
    let secrets = &settings.directory().unwrap().master_secrets;
    assert_eq!(secrets.iter().map(|secret| secret.expose()).collect::<Vec<_>>(), [MASTER]);
}

#[tokio::test]
async fn doctor_fails_if_a_new_database_could_not_be_created() {
    let folder = tempfile::tempdir().unwrap();
    let doctor = async |url: &str| {
        std::fs::write(folder.path().join("eyrie.toml"), format!("[directory]\nurl = '{url}'")).unwrap();
        eyrie(folder.path(), &["doctor"]).await
    };
    assert!(doctor("sqlite://d.db").await.unwrap().contains("`eyrie serve` creates it"));
    assert!(
        doctor("sqlite://missing/d.db").await.unwrap_err().contains("no file can be created in its folder")
    );
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[tokio::test]
async fn the_likely_mistakes_of_a_first_set_up_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let (path, file) = (folder.path(), folder.path().join("eyrie.toml"));
    let init = async |url| eyrie(path, &["init", "--sync", "--public-url", url]).await;
    assert!(init("https://sync.example/1.0/sync/1.5").await.unwrap_err().contains("leave out"));
    assert!(init("http://0.0.0.0:8000").await.unwrap_err().contains("--listen"));
    let listen =
        async |address| eyrie(path, &["init", "--sync", "--config", "b.toml", "--listen", address]).await;
    assert!(listen("8000").await.unwrap_err().contains("an IP address and a port"));
    assert!(listen("localhost:8100").await.unwrap().contains("http://127.0.0.1:8100/1.0/sync/1.5"));
    assert!(init("http://127.0.0.1:10080").await.unwrap().contains("refuse to connect to port 10080"));

    let written = std::fs::read_to_string(&file).unwrap();
    std::fs::write(&file, written.replacen("http://127.0.0.1:10080", "https://sync.example", 1)).unwrap();
    let mistakes = eyrie::Settings::read(Some(&file), &[]).unwrap().likely_mistakes().join("\n");
    assert!(mistakes.contains("port 10080") && mistakes.contains("change both"), "{mistakes}");

    assert!(!mistakes.contains("alike") && !mistakes.contains("shorter"), "{mistakes}");
    let variables = [
        ("EYRIE_TOKENSERVER__LISTEN", "localhost:8000"),
        ("EYRIE_NODE__LISTEN", "127.0.0.1:8000"),
        ("EYRIE_DIRECTORY__SYNC_SECRET", "short"),
    ];
    let variables = variables.map(|(name, value)| (name.to_owned(), value.to_owned()));
    let mistakes = eyrie::Settings::read(Some(&file), &variables).unwrap().likely_mistakes().join("\n");
    assert!(mistakes.contains("both `listen`s alike") && mistakes.contains("shorter than 16"), "{mistakes}");

    std::fs::write(&file, "[directory]\nurl = 'sqlite://d.db'\nsync_secret_file = 'secret'").unwrap();
    for (saved, cause) in [
        (format!("# For Sync\r\n{MASTER}\r\n"), Some("several lines")),
        (format!("SYNC_MASTER_SECRET={MASTER}\n"), Some("NAME=")),
        (format!("\"{MASTER}\"\n"), Some("has quotes")),
        (format!("{MASTER},x==\r\n"), None),
    ] {
        std::fs::write(path.join("secret"), &saved).unwrap();
        let mistakes = eyrie::Settings::read(Some(&file), &[]).unwrap().likely_mistakes().join("\n");
        assert!(cause.map_or(mistakes.is_empty(), |cause| mistakes.contains(cause)), "{saved}: {mistakes}");
    }

    for (address, cure) in [("8000", "HOST:PORT"), ("127.0.0.1:http", "HOST:PORT")] {
        let error = eyrie_shared::http::Listener::bind(address).await.err().unwrap().to_string();
        assert!(error.contains(cure), "{error}");
    }
}
