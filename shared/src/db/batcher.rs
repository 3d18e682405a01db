//! Lets requests that arrive together share their statements. On a server a round trip costs far more
//! than a row, so one statement for many users is several times faster than one for each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, mpsc, oneshot};

use super::{Database, DbError, pool};

const QUEUE_LENGTH: usize = 2048;
const BATCH_LENGTH: usize = 128;

type Reply<Out> = oneshot::Sender<Result<Out, DbError>>;
type Waiting<In, Out> = (In, Reply<Out>);

pub struct Batcher<In, Out> {
    queue: mpsc::Sender<Waiting<In, Out>>,
    timeout: Duration,
    /// Each caller holds a clone while it waits.
    callers: Arc<()>,
}

impl<In: Send + 'static, Out: Send + 'static> Batcher<In, Out> {
    /// `run` gives one output for each input, in order. It starts after each of its inputs was
    /// submitted, so it never sees older data than a query of their own would. Up to `lanes` runs
    /// overlap, and each is told its lane's number, which serves as the key of a write.
    ///
    /// There is none for SQLite, which has no round trip to save.
    pub fn start<Run>(
        database: &Database,
        lanes: i64,
        run: impl Fn(Database, i64, Vec<In>) -> Run + Clone + Send + 'static,
    ) -> Option<Self>
    where
        Run: Future<Output = Result<Vec<Out>, DbError>> + Send,
    {
        if !database.batches {
            return None;
        }
        let (queue, waiting) = mpsc::channel::<Waiting<In, Out>>(QUEUE_LENGTH);
        let waiting = Arc::new(Mutex::new(waiting));
        for lane in 0..lanes {
            let (database, waiting, run) = (database.clone(), Arc::clone(&waiting), run.clone());
            tokio::spawn(async move {
                let mut batch = Vec::new();
                while waiting.lock().await.recv_many(&mut batch, BATCH_LENGTH).await > 0 {
                    let (inputs, replies): (Vec<_>, Vec<_>) =
                        batch.drain(..).filter(|(_, reply)| !reply.is_closed()).unzip();
                    if !inputs.is_empty() {
                        answer(replies, run(database.clone(), lane, inputs).await);
                    }
                }
            });
        }
        Some(Self { queue, timeout: database.pool.timeout, callers: Arc::default() })
    }

    /// When an input that is submitted now will be given up on.
    pub fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }

    /// How many inputs wait for their output.
    pub fn under_way(&self) -> usize {
        Arc::strong_count(&self.callers) - 1
    }

    pub async fn submit(&self, input: In) -> Result<Out, DbError> {
        let _caller = Arc::clone(&self.callers);
        let (reply, output) = oneshot::channel();
        self.queue.try_send((input, reply)).map_err(|_| DbError::Busy)?;
        pool::within(self.timeout, async { output.await.unwrap_or(Err(DbError::Busy)) }).await
    }
}

/// Sends each caller its output, or the error. A caller that has stopped waiting is ignored.
fn answer<Out>(replies: Vec<Reply<Out>>, outcome: Result<Vec<Out>, DbError>) {
    match outcome {
        Ok(outputs) => {
            replies.into_iter().zip(outputs).for_each(|(reply, output)| drop(reply.send(Ok(output))))
        }
        Err(error) => replies.into_iter().for_each(|reply| drop(reply.send(Err(error.clone())))),
    }
}
