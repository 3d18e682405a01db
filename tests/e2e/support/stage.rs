use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;

use super::*;

/// What one of the directory's calls does, as a trap names it.
pub fn step_of(call: &Received) -> String {
    let (body, query) = (call.json(), call.uri.query().unwrap_or_default());
    let page = &body["content"];
    let step = match call.uri.path().strip_prefix("/__internal__/1/").unwrap_or_default() {
        "gates" if body[0]["step"] == "fence" && !query.contains("data=if-small") => "late-fence",
        "gates" => body[0]["step"].as_str().unwrap_or_default(),
        "copy/write" if page["checksums"].is_array() => "compare",
        "copy/write" if page["to"]["stage"] == "whole" => "last-write",
        other => other.trim_start_matches("copy/"),
    };
    step.to_owned()
}

struct Trap {
    step: &'static str,
    /// Whether the node carries the call out before it is held.
    applied: bool,
    sprung: oneshot::Sender<oneshot::Sender<()>>,
}

/// Real processes, with a proxy before each node that can hold one of the directory's calls.
pub struct Stage {
    pub cluster: Cluster,
    trap: Arc<Mutex<Option<Trap>>>,
    pub proxies: Vec<StandIn>,
    /// The index of a node whose proxy answers 404 to every call that copies pages.
    pub without_pages: Arc<AtomicUsize>,
}

impl Stage {
    pub async fn new(nodes: usize) -> Self {
        Self::of(Cluster::plan(nodes)).await
    }

    pub async fn of(plan: Cluster) -> Self {
        let (mut cluster, trap, mut proxies) =
            (plan.apart(), Arc::<Mutex<Option<Trap>>>::default(), Vec::new());
        let without_pages = Arc::new(AtomicUsize::new(usize::MAX));
        for (index, node) in cluster.nodes.iter_mut().enumerate() {
            let (trap, inside, without_pages) =
                (Arc::clone(&trap), local(node.port), Arc::clone(&without_pages));
            let proxy = StandIn::waiting(move |call| {
                let (trap, inside) =
                    (trap.lock().unwrap().take_if(|trap| step_of(&call) == trap.step), inside.clone());
                let is_unknown = call.uri.path().contains("/copy/") && without_pages.load(SeqCst) == index;
                // In a task of its own, so that the call still arrives after its sender has died.
                let pass_on = tokio::spawn(async move {
                    if is_unknown {
                        return reply(404, json!({}));
                    }
                    let Some(trap) = trap else { return call.forward(&inside).await };
                    let early = if trap.applied { Some(call.forward(&inside).await) } else { None };
                    let (release, released) = oneshot::channel();
                    let _ = trap.sprung.send(release);
                    let _ = released.await;
                    if let Some(reply) = early { reply } else { call.forward(&inside).await }
                });
                async { pass_on.await.unwrap() }
            });
            proxies.push(proxy.await);
            node.url.clone_from(&proxies.last().unwrap().url);
        }
        Self { cluster: cluster.launch().await, trap, proxies, without_pages }
    }

    pub fn mover(&self, uid: i64, to: usize) -> Process {
        let arguments = ["users", "move", &uid.to_string(), "--to", &self.cluster.nodes[to].url];
        Process::spawn(eyrie_command(self.cluster.folder(), &arguments), self.cluster.folder())
    }

    /// Sets the trap. What it gives resolves when the next call of this `step` is held.
    pub fn hold(&self, step: &'static str, applied: bool) -> oneshot::Receiver<oneshot::Sender<()>> {
        let (sprung, held) = oneshot::channel();
        *self.trap.lock().unwrap() = Some(Trap { step, applied, sprung });
        held
    }

    /// Stops a mover without ending it. Frozen inside a transaction, it would keep the directory's lock.
    pub async fn freeze(&self, mover: &Process) {
        let _lock = self.cluster.directory.lock("eyrie_counters");
        mover.signal("STOP").await;
    }

    /// Saves waiting for the lease of a mover that was killed or frozen.
    pub fn expire_leases(&self) {
        self.cluster.directory.sql("UPDATE eyrie_move_leases SET expires_at = 0");
    }

    /// Starts a move, and returns when its `step` is held. Dropping the sender lets the call go on.
    pub async fn move_until(
        &self,
        uid: i64,
        to: usize,
        step: &'static str,
        applied: bool,
    ) -> (Process, oneshot::Sender<()>) {
        self.cluster.settle().await;
        let held = self.hold(step, applied);
        let mover = self.mover(uid, to);
        let held = tokio::time::timeout(Duration::from_secs(60), held)
            .await
            .unwrap_or_else(|_| panic!("{}", mover.log()));
        (mover, held.unwrap())
    }

    pub async fn move_fully(&self, uid: i64, to: usize) {
        let mut mover = self.mover(uid, to);
        assert!(mover.succeeds().await, "{}", mover.log());
        assert_eq!(self.home(uid), to);
    }

    pub fn home(&self, uid: i64) -> usize {
        self.cluster.directory.column("nodeid", &format!("users WHERE uid = {uid}"))[0] as usize - 1
    }

    /// Kills the mover, or a node and starts it again, while a call is held.
    pub async fn crash_at(
        &mut self,
        uid: i64,
        to: usize,
        step: &'static str,
        applied: bool,
        victim: Option<usize>,
    ) {
        let (mut mover, held) = self.move_until(uid, to, step, applied).await;
        match victim {
            None => {
                mover.kill().await;
                self.expire_leases();
            }
            Some(node) => self.cluster.kill(Role::Node(node)).await,
        }
        drop(held);
        // A copy in pages waits for the node to return.
        if self.cluster.directory.count("eyrie_move_leases WHERE bytes_total > 0") == 0 {
            mover.succeeds().await;
        }
        if let Some(node) = victim {
            self.cluster.start(Role::Node(node)).await;
        }
        mover.succeeds().await;
    }
}
