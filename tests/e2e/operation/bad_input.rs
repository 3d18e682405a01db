use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn a_bad_body_is_named_and_nothing_is_written() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let nested = |levels: usize| format!("{}1{}", r#"{"a":"#.repeat(levels), "}".repeat(levels)).into_bytes();
    let sized = |bytes: usize| format!(r#"{{"a":"{}"}}"#, "x".repeat(bytes - 8)).into_bytes();
    let before = alice.get("/export").await.ok();
    for (body, code, status, cause) in [
        (b"".to_vec(), 400, "invalid-json", "not JSON"),
        (b"{\"a\":".to_vec(), 400, "invalid-json", "line 1"),
        (b"{} {}".to_vec(), 400, "invalid-json", "trailing"),
        (b"[7]".to_vec(), 400, "invalid-json", "object"),
        (b"{\"a\":\"\xff\"}".to_vec(), 400, "invalid-json", "UTF-8"),
        (nested(65), 400, "invalid-json", "64 levels"),
        (vec![b'['; 200_000], 400, "invalid-json", "64 levels"),
        (sized((256 << 10) + 1), 413, "body-too-large", "262144"),
        (sized(6 << 20), 413, "body-too-large", "262144"),
    ] {
        for (method, path) in [("PUT", "/game"), ("PUT", "/preferences/ui"), ("PATCH", "/preferences/ui")] {
            alice.call(method, path, &body).await.refused(code, status, cause);
        }
    }
    assert_eq!(alice.get("/export").await.ok(), before);
    alice.call("PUT", "/preferences/deep", nested(64)).await.ok();
    alice.call("PATCH", "/preferences/deep", nested(64)).await.ok();
    alice.call("PUT", "/preferences/large", sized(256 << 10)).await.ok();
}

#[tokio::test]
async fn bad_headers_and_paths_are_named() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let url = format!("{}/game", alice.endpoint);
    for (header, cause) in [
        (&br#"Hawk id="x", ts="99999999999999999999", nonce="n", mac="m""#[..], "`ts`"),
        (br#"Hawk id="x", ts="1", nonce="n", mac="m""#, "tokenlib"),
        (b"Hawk \xff", "ASCII"),
        (b"Basic eDp5", "scheme"),
    ] {
        send(request("GET", &url).header("authorization", header)).await.refused(
            401,
            "invalid-credentials",
            cause,
        );
    }
    for server in [&cluster.token_server, &cluster.nodes[0].url] {
        send(request("GET", server).header("x-large", "x".repeat(17 << 10))).await.refused(
            431,
            "headers-too-large",
            "16384",
        );
        get(&format!("{server}/nowhere")).await.refused(404, "not-found", "route");
        send(request("POST", &format!("{server}/__version__"))).await.refused(
            405,
            "method-not-allowed",
            "method",
        );
    }
    let long_key = alice.request("POST", "/game/increment", "").header("idempotency-key", "k".repeat(256));
    send(long_key).await.refused(400, "invalid-request", "Idempotency-Key");

    let assertion = cluster.signer.jwt(&cluster.claims("alice"));
    let ask = |path: &str| request("GET", &format!("{}{path}", cluster.token_server)).bearer_auth(&assertion);
    send(ask("/1.0/app/1.0").header("x-device-id", "d".repeat(129))).await.refused(
        400,
        "invalid-request",
        "X-Device-ID",
    );
    send(ask("/1.0/app/1.0?duration=1&duration=2")).await.refused(400, "invalid-request", "twice");
    send(ask("/1.0/%FF/1.0")).await.refused(400, "invalid-request", "UTF-8");
    send(ask("/1.0/other/1.0")).await.refused(404, "not-found", "application");
    send(ask("/1.0/app/2.0")).await.refused(404, "not-found", "version");
}

#[tokio::test]
async fn slow_and_idle_connections_are_closed_and_bounded() {
    let cluster =
        Cluster::plan(1).with("limits__client_timeout", 1).with("limits__connections", 2).launch().await;
    let alice = cluster.login("alice").await;
    let url = format!("{}/game", alice.endpoint);
    let head = format!(
        "PUT {} HTTP/1.1\r\nhost: x\r\nauthorization: {}\r\n",
        url.replace(alice.node(), ""),
        alice.sign("PUT", &url, Some(b"{}"), 0)
    );
    let open = async |text: String| {
        let mut stream = TcpStream::connect(("127.0.0.1", cluster.nodes[0].port)).await.unwrap();
        stream.write_all(text.as_bytes()).await.unwrap();
        stream
    };
    let rest = async |mut stream: TcpStream| {
        let mut answer = String::new();
        stream.read_to_string(&mut answer).await.map(|_| answer).unwrap()
    };
    let (idle, half_a_head) = (open(String::new()).await, open(head.clone()).await);
    let half_a_body = open(format!("{head}content-length: 2\r\n\r\n{{")).await;
    // The third is served only once one of the first two has gone.
    half_a_body.readable().await.unwrap();
    assert!(idle.try_read(&mut [0]).is_ok() || half_a_head.try_read(&mut [0]).is_ok());
    assert_eq!([rest(idle).await, rest(half_a_head).await], ["", ""]);
    assert!(rest(half_a_body).await.starts_with("HTTP/1.1 408"));
    assert_eq!(alice.number().await, 0);
}

#[tokio::test]
async fn one_address_cannot_take_every_connection_unless_it_is_a_proxy() {
    let mut cluster = Cluster::plan(0).with("limits__address_connections", 2).launch().await;
    let url = format!("{}/__lbheartbeat__", cluster.token_server);
    let address = cluster.token_server.replace("http://", "");
    let hold_two =
        async || [TcpStream::connect(&address).await.unwrap(), TcpStream::connect(&address).await.unwrap()];
    let is_served = async || request("GET", &url).send().await.is_ok();

    let held = hold_two().await;
    assert!(!is_served().await);
    drop(held);
    eventually("a place is free again", is_served).await;

    cluster.set("http__trusted_proxies", "127.0.0.1");
    cluster.restart(Role::TokenServer).await;
    let _held = hold_two().await;
    assert!(is_served().await);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_client_that_reads_no_reply_loses_its_connection() {
    let cluster = Cluster::plan(0).with("limits__client_timeout", 1).with("limits__connections", 1);
    let cluster = cluster.with("limits__anonymous_rate", 100_000).launch().await;
    let mut deaf = TcpStream::connect(cluster.token_server.replace("http://", "")).await.unwrap();
    // More replies than the sockets' buffers hold.
    deaf.write_all("GET /docs HTTP/1.1\r\nhost: x\r\n\r\n".repeat(2000).as_bytes()).await.unwrap();
    assert_eq!(get(&format!("{}/__lbheartbeat__", cluster.token_server)).await.code, 200);
}
