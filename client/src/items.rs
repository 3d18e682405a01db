//! A listing that fetches its pages as it is read.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream, Stream, StreamExt};

use crate::Error;

/// The items of a listing. Call [`Items::next`], or use it as a `Stream`.
///
/// It ends after a request fails. An item that does not fit its type is an error of its own, and the others follow.
#[must_use = "nothing is fetched until it is read"]
pub struct Items<T>(BoxStream<'static, Result<T, Error>>);

/// Some items, and what to fetch after them.
pub(crate) type Fetched<T, State> = (Vec<Result<T, Error>>, Option<State>);

impl<T: Send + 'static> Items<T> {
    pub(crate) fn new<State: Send + 'static, Fetch>(
        first: State,
        fetch: impl Fn(State) -> Fetch + Send + 'static,
    ) -> Self
    where
        Fetch: Future<Output = Result<Fetched<T, State>, Error>> + Send + 'static,
    {
        let pages = stream::unfold(Some(first), move |state| {
            let fetching = state.map(&fetch);
            async move { Some(fetching?.await.unwrap_or_else(|error| (vec![Err(error)], None))) }
        });
        Self(pages.flat_map(stream::iter).fuse().boxed())
    }
}

impl<T> Items<T> {
    /// The next item, or `None` at the end. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Option<T>, Error> {
        self.0.next().await.transpose()
    }

    /// All the remaining items.
    pub async fn into_vec(mut self) -> Result<Vec<T>, Error> {
        let mut all = Vec::new();
        while let Some(item) = self.next().await? {
            all.push(item);
        }
        Ok(all)
    }
}

impl<T> Stream for Items<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl<T> fmt::Debug for Items<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Items").finish_non_exhaustive()
    }
}
