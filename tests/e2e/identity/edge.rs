//! The edge at unusual addresses, and in several tabs. `tests/js` has it in a real browser.

use eyrie::{Mode, Servers, Settings};

use crate::identity::sign_on::{Browser, with_provider};
use crate::support::*;

/// An edge that registers itself, and its `public_url`.
async fn edge(cluster: &Cluster, prefix: &str, more: &str) -> (String, Servers) {
    let (port, file) = (free_ports(1), cluster.folder().join("edge.toml"));
    let url = local(port) + prefix;
    let settings = format!(
        "[directory]\nurl = '{}'\nmaster_secrets = ['{MASTER}']\n\
         [edge]\nlisten = '127.0.0.1:{port}'\npublic_url = '{url}'\ntokenserver_url = '{}'\n{more}",
        cluster.directory.url, cluster.token_server
    );
    std::fs::write(&file, settings).unwrap();
    let settings = Settings::read(Some(&file), &[]).unwrap();
    (url, Servers::start(&settings, Mode::Serve, cluster.clock.clone()).await.unwrap())
}

async fn begin(browser: &Browser, site: &str, query: &str) -> String {
    browser.open(&format!("{site}/login{query}")).await.header("location").to_owned()
}

/// Signs in, and gives the page that the browser ends on.
async fn finish_login(browser: &Browser, login_url: &str) -> String {
    let mut back = browser.open(login_url).await;
    if back.code == 200 {
        back = browser.through(login_url, "acme", "code=alice:NONCE").await;
    }
    browser.open(back.header("location")).await.header("location").to_owned()
}

#[tokio::test]
async fn two_edges_under_paths_of_their_own_both_sign_people_in() {
    let (cluster, _provider) = with_provider(Cluster::plan(1)).await;
    for (site, _) in &[edge(&cluster, "/game", "").await, edge(&cluster, "/play/here", "").await] {
        let browser = Browser::default();
        let login_url = begin(&browser, site, "").await;
        let host = site.split('/').nth(2).unwrap();
        assert!(browser.open(&login_url).await.text.contains(&format!("<strong>{host}</strong>")));
        let home = finish_login(&browser, &login_url).await;
        assert_eq!(home, format!("{site}/"));
        assert!(browser.open(&home).await.code < 400);
        assert_eq!(browser.open(&format!("{site}/eyrie/session")).await.ok()["signedIn"], true);
    }
}

#[tokio::test]
async fn logins_in_two_tabs_each_come_back_to_their_page() {
    let (cluster, _provider) = with_provider(Cluster::plan(1)).await;
    let ((site, _edge), browser) = (edge(&cluster, "", "").await, Browser::default());
    let (one, two) =
        (begin(&browser, &site, "?return=/one").await, begin(&browser, &site, "?return=/two").await);
    assert_eq!(finish_login(&browser, &one).await, format!("{site}/one"));
    assert_eq!(finish_login(&browser, &two).await, format!("{site}/two"));
}

#[tokio::test]
async fn a_form_whose_sign_in_has_ended_leads_to_a_new_one() {
    let (cluster, _provider) = with_provider(Cluster::plan(1)).await;
    let ((site, _edge), browser) = (edge(&cluster, "", "").await, Browser::default());
    finish_login(&browser, &begin(&browser, &site, "").await).await;
    cluster.eyrie("users revoke 1").await.unwrap();
    let save = request("POST", &format!("{site}/save")).form(&[("number", "1")]);
    assert_eq!(browser.send(save).await.header("location"), format!("{site}/login"));
}

#[tokio::test]
async fn a_static_folder_redirects_within_the_sites_path() {
    let cluster = Cluster::of(0).await;
    std::fs::create_dir_all(cluster.folder().join("site/news")).unwrap();
    let (site, _edge) = edge(&cluster, "/eyrie", "static_dir = 'site'").await;
    assert_eq!(get(&format!("{site}/news")).await.header("location"), "/eyrie/news/");
}

#[tokio::test]
async fn the_secret_of_an_edge_that_registered_itself_ends_with_the_master_secret() {
    let mut cluster = Cluster::of(0).await;
    let (site, _edge) = edge(&cluster, "", "").await;
    let info = format!("eyrie/v1/edge-application/{site}");
    let secret = eyrie_shared::keys::derive_secret(&eyrie_shared::Secret::new(MASTER), &info);
    for (masters, code) in [(format!("{ADMIN_TOKEN},{MASTER}"), 200), (ADMIN_TOKEN.to_owned(), 401)] {
        cluster.set("directory__master_secrets", masters);
        cluster.restart(Role::TokenServer).await;
        let begin = request("POST", &format!("{}/begin-auth", cluster.token_server));
        let body = json!({"return": {"url": format!("{site}/"), "via": "redirect"}});
        assert_eq!(send(begin.bearer_auth(secret.expose()).json(&body)).await.code, code);
    }
    let namesake = cluster.eyrie(&format!("apps add eyrie-site-mine --url {site}")).await;
    assert!(namesake.unwrap_err().contains("kept for edges"));
}

#[tokio::test]
async fn doctor_tries_the_secret_that_apps_add_printed() {
    let cluster = Cluster::of(0).await;
    let secret = cluster.eyrie("apps add site --url http://127.0.0.1:8001/ --may-use app-1.0").await.unwrap();
    let settings =
        format!("[edge]\ntokenserver_url = '{}'\napp_secret_file = 'secret'", cluster.token_server);
    std::fs::write(cluster.folder().join("edge.toml"), settings).unwrap();
    let doctor = async |secret: &str| {
        write_private(&cluster.folder().join("secret"), secret);
        cluster.eyrie("doctor --config edge.toml").await
    };
    assert!(doctor(&secret).await.unwrap().contains("accepts its secret"));
    assert!(doctor(MASTER).await.unwrap_err().contains("refuses `edge.app_secret`"));
    assert!(doctor(&format!("The secret:\n{secret}")).await.unwrap_err().contains("one word"));
}

#[test]
fn a_static_folder_may_hold_the_settings_only_where_they_are_not_served() {
    let site = tempfile::tempdir().unwrap();
    for (folder, is_allowed) in [(".eyrie", true), ("data", false), (".well-known", false)] {
        let file = site.path().join(folder).join("eyrie.toml");
        std::fs::create_dir(site.path().join(folder)).unwrap();
        std::fs::write(&file, "[edge]\nstatic_dir = '..'").unwrap();
        assert_eq!(Settings::read(Some(&file), &[]).is_ok(), is_allowed, "{folder}");
    }
}

#[tokio::test]
async fn a_login_that_cannot_be_finished_starts_again_once() {
    let (cluster, _provider) = with_provider(Cluster::plan(1)).await;
    let ((site, _edge), browser) = (edge(&cluster, "", "").await, Browser::default());
    let late = begin(&browser, &site, "?return=/page").await;
    let back = browser.through(&late, "acme", "code=alice:NONCE").await;
    cluster.manual.advance(301);
    let again = browser.open(back.header("location")).await;
    assert_eq!(finish_login(&browser, again.header("location")).await, format!("{site}/page"));

    // Someone else's way back signs nobody in, and a browser without cookies is told so.
    let stranger = Browser::default();
    let again = stranger.open(back.header("location")).await;
    assert_eq!(stranger.open(&format!("{site}/eyrie/session")).await.ok()["signedIn"], false);
    let back = stranger.through(again.header("location"), "acme", "code=bob:NONCE").await;
    assert!(get(back.header("location")).await.text.contains("cookies are blocked"));
}

/// Signs in as a page does that holds a provider's token.
async fn sign_in_with(site: &str, assertion: &str) -> (Browser, Answer) {
    let browser = Browser::default();
    let answer =
        browser.send(request("POST", &format!("{site}/login")).json(&json!({"token": assertion}))).await;
    (browser, answer)
}

async fn may_play(browser: &Browser, site: &str) -> bool {
    let save = request("POST", &format!("{site}/save")).json(&json!({"number": 1}));
    let answer = browser.send(save).await;
    assert!(matches!(answer.code, 200 | 401), "{answer:?}");
    answer.code == 200
}

#[tokio::test]
async fn a_session_from_a_large_assertion_is_small_and_ends_with_a_revocation() {
    let cluster = Cluster::of(1).await;
    let (site, _edge) = edge(&cluster, "", "").await;
    let groups = vec!["aaaabbbb-0000-cccc-1111-dddd2222eeee"; 150];
    let assertion = cluster.signer.jwt(&with(cluster.claims("alice"), json!({"groups": groups})));
    let (browser, answer) = sign_in_with(&site, &assertion).await;
    // nginx's default buffer for a reply's headers is 4 KiB.
    let head: usize = answer.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    assert!(assertion.len() > 7000 && head < 3000, "{head}");
    cluster.manual.advance(7200);
    assert!(may_play(&browser, &site).await);

    let (other, _) = sign_in_with(&site, &assertion).await;
    let copy = Browser(other.0.lock().unwrap().clone().into());
    other.send(request("POST", &format!("{site}/logout"))).await;
    cluster.manual.advance(3600);
    assert!(
        may_play(&browser, &site).await && !may_play(&other, &site).await && !may_play(&copy, &site).await
    );
    cluster.eyrie("users revoke 1").await.unwrap();
    assert!(!may_play(&browser, &site).await);
    assert_eq!(sign_in_with(&site, "junk").await.1.outcome(), (401, "signed-out"));
    cluster.eyrie("users block 1").await.unwrap();
    assert_eq!(sign_in_with(&site, &assertion).await.1.outcome(), (403, "not-allowed"));
}

#[tokio::test]
async fn leaving_an_allow_list_ends_a_users_sessions_and_tokens() {
    let mut cluster = Cluster::plan(1);
    cluster.more_settings =
        "allow_subjects = ['Alice', 'bob']\nallow_emails = ['carol@x.example', 'dave@x.example']".into();
    let mut cluster = cluster.launch().await;
    let ((site, _edge), mut browsers) = (edge(&cluster, "", "").await, Vec::new());
    for name in ["Alice", "bob", "carol", "dave"] {
        let claims =
            with(cluster.claims(name), json!({"email": format!("{name}@x.example"), "email_verified": true}));
        browsers.push(sign_in_with(&site, &cluster.signer.jwt(&claims)).await.0);
    }
    // As for a session from before profiles were stored.
    cluster.directory.sql("DELETE FROM eyrie_profiles WHERE uid = 1");
    cluster.more_settings = "allow_subjects = ['Alice']\nallow_emails = ['carol@x.example']".into();
    cluster.restart(Role::TokenServer).await;
    cluster.settle().await;
    for (browser, is_listed) in browsers.iter().zip([true, false, true, false]) {
        assert_eq!(may_play(browser, &site).await, is_listed);
    }
    assert_eq!(cluster.directory.column("uid", "eyrie_profiles"), [3]);
}

#[tokio::test]
async fn a_page_learns_of_a_logout_elsewhere() {
    let (cluster, _provider) = with_provider(Cluster::plan(1)).await;
    let ((site, _edge), browser) = (edge(&cluster, "", "").await, Browser::default());
    finish_login(&browser, &begin(&browser, &site, "").await).await;
    cluster.eyrie("users revoke 1").await.unwrap();
    assert_eq!(browser.open(&format!("{site}/eyrie/session")).await.ok()["signedIn"], false);
}
