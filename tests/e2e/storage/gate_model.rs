//! A real node's gate against a simple model, while the directory's calls come late, twice and out
//! of order, and the user reads and writes in between.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::sample::select;

use crate::support::*;

/// In the order in which they override each other within one move.
const STEPS: [&str; 8] = ["none", "fence", "load", "discard", "release", "abandon", "open", "erase"];

#[derive(Clone, Debug)]
struct Call {
    move_number: i64,
    step: &'static str,
    epoch: i64,
    /// The number that a `load` brings, if the user has one.
    number: Option<i64>,
}

#[derive(Clone, Debug)]
enum Action {
    Call(Call),
    Increment { epoch: i64 },
    Read { epoch: i64 },
}

/// The gate follows from the greatest call and the greatest epoch so far, in whatever order they came.
#[derive(Default)]
struct Model {
    /// A move's number, and the index of a step.
    latest: (i64, usize),
    epoch: i64,
    number: Option<i64>,
}

impl Model {
    fn state(&self) -> &'static str {
        match STEPS[self.latest.1] {
            "none" | "open" => "open",
            "fence" | "load" => "fenced",
            _ => "gone",
        }
    }

    /// Odd epochs come from a sign-in on another device, and even ones from a revocation.
    fn reason(epoch: i64) -> &'static str {
        if epoch % 2 == 1 { "signed-in-elsewhere" } else { "revoked" }
    }

    /// Tells whether the node must accept the call.
    fn apply(&mut self, call: &Call) -> bool {
        let asked = (call.move_number, STEPS.iter().position(|step| *step == call.step).unwrap());
        if call.step != "none" && asked > self.latest {
            let is_source = self.latest == (call.move_number, 1);
            match call.step {
                "load" if is_source => return false,
                "load" if call.number.is_some() || self.state() != "gone" => self.number = call.number,
                "discard" if self.state() == "fenced" && !is_source => self.number = None,
                "release" | "erase" => self.number = None,
                _ => {}
            }
            self.latest = asked;
        }
        self.epoch = self.epoch.max(call.epoch);
        true
    }

    fn outcome(&self, epoch: i64) -> (u16, &'static str) {
        match (epoch < self.epoch, Self::reason(self.epoch), self.state()) {
            (true, "signed-in-elsewhere", _) => (401, "signed-in-elsewhere"),
            (_, _, "gone") => (401, "wrong-node"),
            (true, ..) => (401, "revoked-token"),
            (_, _, "fenced") => (503, "moving"),
            _ => (200, ""),
        }
    }
}

/// Calls in the order of their moves, a few of them repeated, and then each held back by a random delay.
fn schedules() -> impl Strategy<Value = Vec<Action>> {
    // `open` is the most frequent, so that the user gets to write.
    let step = prop_oneof![3 => select(&STEPS[..]), 1 => Just("open")];
    let call = (step, 0..3_i64, proptest::option::weighted(0.8, 100..200_i64));
    let users = || {
        prop_oneof![
            (0..5_i64).prop_map(|epoch| Action::Increment { epoch }),
            (0..5_i64).prop_map(|epoch| Action::Read { epoch })
        ]
    };
    let turn = (call, proptest::collection::vec(0..6_usize, 1..3), proptest::collection::vec(users(), 0..3));
    proptest::collection::vec(turn, 1..12).prop_map(|turns| {
        let mut timed = Vec::new();
        for (time, ((step, epoch, number), delays, requests)) in turns.into_iter().enumerate() {
            let call = Call { move_number: time as i64 / 3 + 1, step, epoch, number };
            timed.extend(requests.into_iter().map(|request| (time, request)));
            timed.extend(delays.into_iter().map(|delay| (time + delay, Action::Call(call.clone()))));
        }
        timed.sort_by_key(|(time, _)| *time);
        timed.into_iter().map(|(_, action)| action).collect()
    })
}

fn dump(number: Option<i64>) -> Value {
    number.map_or(json!({}), |number| json!({"games": [{"number": number, "name": null}]}))
}

async fn follow(cluster: &Cluster, uid: i64, schedule: Vec<Action>) {
    let (directory, mut model) = (cluster.as_directory(0), Model::default());
    for action in schedule {
        match action {
            Action::Call(call) => {
                let Call { move_number, step, epoch, number } = call;
                let body = json!({"uid": uid, "epoch": epoch, "reason": Model::reason(epoch), "move_number": move_number, "step": step});
                let body = with(body, json!({"data": (step == "load").then(|| dump(number))}));
                let reply = directory
                    .call("POST", "/__internal__/1/gates?data=if-small", json!([body]).to_string())
                    .await;
                assert_eq!(reply.code == 200, model.apply(&call), "{reply:?}");
                if reply.code != 200 {
                    continue;
                }
                let gate = json!({
                    "uid": uid, "state": model.state(), "epoch": model.epoch, "reason": Model::reason(model.epoch),
                    "move_number": model.latest.0, "step": STEPS[model.latest.1],
                });
                let hands_out = step == "fence" && model.latest == (move_number, 1);
                // The leaderboard's rows are written in the background, at any time.
                let mut answer = reply.json[0].clone();
                if let Some(tables) = answer.get_mut("data").and_then(Value::as_object_mut) {
                    tables.retain(|name, _| !["eyrie_players", "eyrie_scores"].contains(&name.as_str()));
                }
                assert_eq!(
                    answer,
                    with(json!({"gate": gate}), json!({"data": hands_out.then(|| dump(model.number))}))
                );
            }
            Action::Increment { epoch } | Action::Read { epoch } => {
                let (user, writes) =
                    (cluster.token_for(0, uid, epoch), matches!(action, Action::Increment { .. }));
                let reply = if writes { user.increment().await } else { user.get("/game").await };
                assert_eq!(reply.outcome(), model.outcome(epoch));
                if reply.code == 200 {
                    if writes {
                        model.number = Some(model.number.unwrap_or(0) + 1);
                    }
                    assert_eq!(reply.json["number"], model.number.unwrap_or(0));
                }
            }
        }
    }
    let listed = model.state() != "gone";
    let stored =
        cluster.nodes[0].shard.column("number", &format!("games WHERE uid = {uid} AND listed = {listed}"));
    assert_eq!(
        (stored, cluster.nodes[0].shard.count(&format!("games WHERE uid = {uid}"))),
        (Vec::from_iter(model.number), i64::from(model.number.is_some()))
    );
}

#[test]
fn the_gate_agrees_with_its_model() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (cluster, last_uid) =
        (runtime.block_on(Cluster::plan(1).with("limits__move_hold", 0).launch()), Cell::new(0));
    for_all(100, schedules(), |schedule| {
        last_uid.set(last_uid.get() + 1);
        runtime.block_on(follow(&cluster, last_uid.get(), schedule));
    });
}
