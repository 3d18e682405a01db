//! The records API, request by request.

use crate::support::*;

pub fn version(reply: &Value) -> i64 {
    reply["version"].as_i64().unwrap()
}

pub fn ids(page: &Value) -> Vec<String> {
    let label = |record: &Value| {
        format!("{}{}", if record["deleted"] == true { "-" } else { "" }, record["id"].as_str().unwrap())
    };
    page["records"].as_array().unwrap().iter().map(label).collect()
}

/// Writes the records with these numbers in one request.
pub async fn fill(user: &Session, bucket: &str, numbers: std::ops::Range<usize>) -> i64 {
    let writes: Value =
        numbers.map(|n| json!({"bucket": bucket, "id": format!("{n:05}"), "data": {"n": n}})).collect();
    version(&user.post("/records", json!({"writes": writes})).await.ok())
}

#[tokio::test]
async fn a_record_comes_back_as_it_was_sent_under_any_name() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    assert_eq!(alice.get("/records").await.ok(), json!({"version": 0, "buckets": []}));
    assert_eq!(alice.get("/records/unknown").await.ok(), json!({"records": [], "version": 0, "next": null}));

    let (data, mut last) = (r#"{"big":123456789012345678901234567890,"e":1e400,"s":"\u0000'?"}"#, 0);
    let longest = "%F0%9F%A6%85".repeat(32);
    let names = ["a", "A", "a%20", "a%2Fb", "%00", "%27%3F", &longest];
    for name in names {
        let put = alice.call("PUT", &format!("/records/{name}/{name}"), format!("\u{feff}{data}\r\n")).await;
        let stored: i64 = put.header("etag").trim_matches('"').parse().unwrap();
        assert!(put.text.ends_with(&format!(r#""version":{stored},"data":{data}}}"#)), "{put:?}");
        assert!((last + 1..1 << 53).contains(&stored));
        assert_eq!(alice.get(&format!("/records/{name}/{name}")).await.text, put.text);
        last = stored;
    }
    let overview = alice.get("/records").await.ok();
    assert_eq!((version(&overview), overview["buckets"].as_array().unwrap().len()), (last, names.len()));
    assert_eq!(
        overview["buckets"][6],
        json!({"name": "🦅".repeat(32), "version": last, "count": 1, "bytes": data.len()})
    );
    assert_eq!(cluster.login("bob").await.get("/records/a/a").await.code, 404);
    assert!(alice.get("/export").await.text.contains(data));
}

#[tokio::test]
async fn conditions_and_patches_work_as_for_preferences() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let with = async |method, header, tag: &str, body: &str| {
        send(alice.request(method, "/records/b/r", body).header(header, tag)).await
    };
    assert_eq!(with("PUT", "if-match", "*", "{}").await.code, 412);
    assert_eq!(
        [
            alice.call("PATCH", "/records/b/r", "{}").await.code,
            alice.call("DELETE", "/records/b/r", "").await.code
        ],
        [404; 2]
    );
    let first = with("PUT", "if-none-match", "*", r#"{"a":1,"b":{"c":2}}"#).await.header("etag").to_owned();
    with("PUT", "if-none-match", "*", "{}").await.refused(412, "precondition-failed", "record's");
    assert_eq!(with("GET", "if-none-match", &first, "").await.code, 304);
    let unquoted = first.trim_matches('"');
    for tags in [unquoted.to_owned(), format!("{unquoted}, \"other\"")] {
        with("PUT", "if-none-match", &tags, "{}").await.refused(400, "invalid-request", "quotes");
    }

    let patched = with("PATCH", "if-match", &first, r#"{"a":null,"b":{"d":3}}"#).await;
    assert_eq!(patched.json["data"], json!({"b": {"c": 2, "d": 3}}));
    for (method, body) in [("PUT", "{}"), ("PATCH", "{}"), ("DELETE", "")] {
        assert_eq!(with(method, "if-match", &first, body).await.code, 412);
    }
    assert_eq!(with("DELETE", "if-match", patched.header("etag"), "").await.code, 204);
    assert_eq!(
        with("PUT", "if-match", patched.header("etag"), "{}").await.code,
        412,
        "an edit of a deleted record"
    );
    assert_eq!(alice.get("/records").await.ok()["buckets"], json!([]));
}

#[tokio::test]
async fn a_batch_is_all_or_nothing_and_counts_once() {
    let cluster = Cluster::of(1).await;
    let alice = cluster.login("alice").await;
    let old = version(&alice.put("/records/z/old", json!({})).await.ok());
    let batch = |if_version: i64| {
        json!({"writes": [
            {"bucket": "a", "id": "new", "data": {"n": 1}, "if_version": 0},
            {"bucket": "a", "id": "absent", "deleted": true},
            {"bucket": "z", "id": "old", "deleted": true, "if_version": if_version},
        ]})
    };
    let keyed = async |body: Value| {
        send(alice.request("POST", "/records", body.to_string()).header("idempotency-key", "k")).await
    };
    let conflict = keyed(batch(old - 1)).await;
    conflict.refused(412, "precondition-failed", r#""old" in the bucket "z""#);
    assert_eq!(conflict.json["errors"][0]["name"], "writes[2]");
    assert_eq!(
        (alice.get("/records/a/new").await.code, version(&alice.get("/records").await.ok())),
        (404, old)
    );

    let written = keyed(batch(old)).await.ok();
    assert_eq!(version(&alice.get("/records/a/new").await.ok()), version(&written));
    let later = alice.put("/records/a/new", json!({"n": 2})).await.ok();
    assert_eq!(keyed(batch(old)).await.ok(), written);
    keyed(batch(0)).await.refused(422, "key-reused", "another body");
    assert_eq!(alice.get("/records/a/new").await.ok(), later);
    assert_eq!(ids(&alice.get(&format!("/records/z?since={old}")).await.ok()), ["-old"]);
}

#[tokio::test]
async fn bad_input_is_refused_with_its_cause() {
    let cluster = Cluster::plan(1).with("limits__record_writes", 2).launch().await;
    let (alice, long) = (cluster.login("alice").await, "x".repeat(129));
    let write = json!({"bucket": "b", "id": "r", "data": {}});
    for (writes, code, cause) in [
        (json!([with(write.clone(), json!({"data": [1]}))]), 400, "either `data`"),
        (json!([with(write.clone(), json!({"data": null}))]), 400, "either `data`"),
        (json!([with(write.clone(), json!({"deleted": true}))]), 400, "either `data`"),
        (json!([with(write.clone(), json!({"id": ""}))]), 400, "`id` must be"),
        (json!([with(write.clone(), json!({"bucket": long}))]), 400, "`bucket` must be"),
        (json!([with(write.clone(), json!({"ifVersion": 0}))]), 400, "ifVersion"),
        (json!([with(write.clone(), json!({"if_version": -1}))]), 400, "-1"),
        (json!([write, write]), 400, "twice"),
        (json!([write, write, write]), 413, "at most 2 writes"),
    ] {
        let answer = alice.post("/records", json!({"writes": writes})).await;
        answer.refused(code, if code == 400 { "invalid-request" } else { "over-quota" }, cause);
    }
    for query in ["since=-1", "since=1.5", "limit=0", "limit=x", "cursor=junk", "cursor=YTox", "wait=1"] {
        alice.get(&format!("/records/b?{query}")).await.refused(
            400,
            "invalid-request",
            query.split('=').next().unwrap(),
        );
    }
    for (path, cause) in [
        ("b/r?ttl=0", "`ttl`"),
        ("b/r?ttl=soon", "`ttl`"),
        (&format!("b/{long}"), "128 bytes"),
        ("b/%FF", "UTF-8"),
    ] {
        alice.put(&format!("/records/{path}"), json!({})).await.refused(400, "invalid-request", cause);
    }
    alice.put("/records/b/r", json!([])).await.refused(400, "invalid-json", "object");
    assert_eq!(version(&alice.get("/records?wait=&since=").await.ok()), 0);
    alice.put(&format!("/records/b/r?ttl={}", "9".repeat(30)), json!({})).await.ok();
    assert_eq!(ids(&alice.get(&format!("/records/b?limit={}", "9".repeat(30))).await.ok()), ["r"]);
}

#[tokio::test]
async fn quotas_refuse_only_growth_and_do_not_count_expired_records() {
    let limits = [
        ("records", 3),
        ("record_bytes", 60),
        ("buckets", 2),
        ("largest_record", 40),
        ("idempotency_keys", 2),
    ];
    let plan = limits
        .into_iter()
        .fold(Cluster::plan(1), |plan, (key, value)| plan.with(&format!("limits__{key}"), value));
    let mut cluster = plan.launch().await;
    let alice = cluster.login("alice").await;
    let text = |bytes: usize| json!({"t": "x".repeat(bytes - 8)});
    alice.put("/records/a/1", text(41)).await.refused(413, "over-quota", "larger than 40");
    alice.put("/records/a/1", text(40)).await.ok();
    alice.call("PATCH", "/records/a/1", r#"{"u":1}"#).await.refused(413, "over-quota", "larger than 40");
    alice.put("/records/b/2", text(21)).await.refused(413, "over-quota", "60 bytes");
    alice.put("/records/b/2?ttl=5", json!({})).await.ok();
    alice.put("/records/c/3", json!({})).await.refused(413, "over-quota", "2 buckets");
    alice.put("/records/a/3", json!({})).await.ok();
    alice.put("/records/a/4", json!({})).await.refused(413, "over-quota", "3 records");
    cluster.manual.advance(5);
    alice.put("/records/c/4", json!({})).await.ok();

    for key in ["a", "b", "c", "d"] {
        send(alice.request("POST", "/records", r#"{"writes":[]}"#).header("idempotency-key", key)).await.ok();
    }
    assert_eq!(cluster.nodes[0].shard.count("eyrie_answers"), 2);
    cluster.set("limits__records", 1);
    cluster.restart(Role::Node(0)).await;
    alice.put("/records/a/1", text(30)).await.ok();
    assert_eq!(alice.call("DELETE", "/records/a/3", "").await.code, 204);
}

#[tokio::test]
async fn a_page_of_large_records_is_cut_short_and_a_large_user_is_exported_and_moved() {
    let cluster = Cluster::of(2).await;
    let alice = cluster.login("alice").await;
    for id in 0..12 {
        alice.put(&format!("/records/b/{id}"), json!({"text": "x".repeat(200_000)})).await.ok();
    }
    alice.call("DELETE", "/records/b/0", "").await.ok();
    let before = alice.put("/records/b/last", json!({})).await.ok();
    let first = alice.get("/records/b").await.ok();
    let rest = alice.get(&format!("/records/b?cursor={}", first["next"].as_str().unwrap())).await.ok();
    assert_eq!((ids(&first).len(), ids(&rest), &rest["next"]), (11, vec!["last".to_owned()], &Value::Null));

    let export = alice.get("/export").await.ok();
    assert_eq!(export["records"]["b"][11], before);
    cluster.eyrie(&format!("users move 1 --to {}", cluster.nodes[1].url)).await.unwrap();
    let alice = cluster.login("alice").await;
    assert!(alice.get("/export").await.ok() == export);
    assert_eq!(
        ids(&alice.get(&format!("/records/b?since={}", version(&first["records"][10]))).await.ok()),
        ["-0", "last"]
    );
    cluster.tidy().await;
}
