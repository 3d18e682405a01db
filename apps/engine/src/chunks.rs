//! Splitting work on records into steps of bounded size.

/// The most that one statement carries, apart from one record that is larger by itself.
pub(super) const ROWS: usize = 100;
const BYTES: usize = 1 << 20;
/// The most that one user reads or writes in statements that are shared with others.
pub(super) const SHARED_ROWS: usize = 10;
pub(super) const SHARED_BYTES: usize = 16 << 10;

/// How many of the records with these sizes go into the next statement. At least one, if there is one.
pub fn chunk_length(sizes: impl IntoIterator<Item = usize>) -> usize {
    let totals = sizes.into_iter().take(ROWS).scan(0, |total, size| {
        *total += size;
        Some(*total)
    });
    totals.enumerate().take_while(|&(index, total)| index == 0 || total <= BYTES).count()
}

pub fn chunks<T>(mut items: &[T], size: impl Fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let chunk;
        (chunk, items) = items.split_at(chunk_length(items.iter().map(&size)));
        (!chunk.is_empty()).then_some(chunk)
    })
}
