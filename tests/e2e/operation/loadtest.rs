//! Each scenario, briefly, for correctness alone.

use crate::support::*;

async fn loadtest(folder: &std::path::Path, arguments: &str) -> Result<Value, String> {
    let arguments = format!("loadtest {arguments} --duration 1 --users 12 --connections 4 --json");
    eyrie(folder, &arguments.split_whitespace().collect::<Vec<_>>())
        .await
        .map(|json| serde_json::from_str(&json).unwrap())
}

#[tokio::test]
async fn each_scenario_runs_clean_on_a_cluster_of_its_own() {
    let folder = tempfile::tempdir().unwrap();
    let store = database_server()
        .map(|server| {
            format!("--{} {server}", if server.starts_with("postgres") { "postgres" } else { "mysql" })
        })
        .unwrap_or_default();
    for (scenarios, checked) in [
        ("first-logins returning-logins sync-first-logins sync-returning-logins reads preferences", 0),
        ("sync-info sync-puts sync-posts sync-gets record-reads record-writes", 0),
        ("game increments mix drain add-nodes records leaderboards sync", 12),
    ] {
        for scenario in scenarios.split(' ') {
            let report = loadtest(folder.path(), &format!("{scenario} {store}")).await.unwrap();
            assert!(
                report["succeeded"].as_u64() > Some(0)
                    && report["errors"] == json!({})
                    && report["players_checked"] == checked,
                "{report}"
            );
        }
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0, "it cleans up");
}

#[tokio::test]
async fn a_given_server_is_checked_against_thresholds_and_its_own_answers() {
    let mut cluster = Cluster::plan(1).apart();
    let (Signer::Ed(key), folder) = (&cluster.signer, cluster.folder().to_owned()) else { unreachable!() };
    let pem = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, key.to_pkcs8v1().unwrap());
    std::fs::write(
        folder.join("key.pem"),
        format!("-----BEGIN PRIVATE KEY-----\n{pem}\n-----END PRIVATE KEY-----\n"),
    )
    .unwrap();
    // This node acknowledges increments, and makes none.
    let inside = local(cluster.nodes[0].port);
    let liar = StandIn::waiting(move |call| {
        let inside = inside.clone();
        async move { if call.method == "POST" { reply(200, json!({})) } else { call.forward(&inside).await } }
    });
    cluster.nodes[0].url = liar.await.url;
    let cluster = cluster.launch().await;
    let server = format!(
        "--server {} --key key.pem --issuer urn:example:acme --audience my-app",
        cluster.token_server
    );

    let paced =
        loadtest(&folder, &format!("returning-logins {server} --rate 10 --max-errors 10 --html report.html"))
            .await
            .unwrap();
    assert!((1..=10).contains(&paced["succeeded"].as_u64().unwrap()));
    let page = std::fs::read_to_string(folder.join("report.html")).unwrap();
    assert!(page.contains("<polyline") && !page.contains("//"));
    assert!(
        loadtest(&folder, &format!("returning-logins {server} --min-rate 1e9"))
            .await
            .unwrap_err()
            .contains("below")
    );
    assert!(
        loadtest(&folder, &format!("increments {server}"))
            .await
            .unwrap_err()
            .contains("not their acknowledged")
    );
}

#[tokio::test]
async fn a_scenario_file_runs_however_it_was_saved_and_its_expectations_are_checked() {
    let (folder, example) =
        (tempfile::tempdir().unwrap(), include_str!("../../../loadtest/scripts/notes.toml"));
    let run = async |text: String| {
        let utf16: Vec<u8> = format!("\u{feff}{}", text.replace('\n', "\r\n"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        std::fs::write(folder.path().join("own.toml"), utf16).unwrap();
        loadtest(folder.path(), "file --file own.toml --nodes 1").await
    };
    assert!(run(example.to_owned()).await.unwrap()["succeeded"].as_u64() > Some(0));
    let errors = run(example.replace("[200, 404]", "201").replace("contains = \"dark", "contains = \"light"))
        .await
        .unwrap_err();
    assert!(
        errors.contains("404 not-found for read a note")
            && errors.contains("wrong answer for GET /records/settings/main"),
        "{errors}"
    );
    assert!(run("[[request]]".to_owned()).await.unwrap_err().contains("in own.toml: missing field `path`"));
}

#[tokio::test]
async fn a_report_that_cannot_be_written_is_refused_before_the_run() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = format!("game --server {} --html nowhere/report.html", local(free_ports(1)));
    assert!(loadtest(folder.path(), &arguments).await.unwrap_err().contains("nowhere/report.html"));
}

#[tokio::test]
async fn the_benchmark_prints_its_table_whether_or_not_it_meets_the_targets() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = "loadtest benchmark --duration 1 --rounds 1 --users 4 --connections 2 --paths sync-posts,reads,increments";
    let (Ok(table) | Err(table)) = eyrie(folder.path(), &arguments.split(' ').collect::<Vec<_>>()).await;
    assert_eq!(table.lines().filter(|line| line.trim_end().ends_with(" ms")).count(), 3, "{table}");
}
