//! What commands print. Results go to standard output, and remarks to standard error.

use std::fmt::Display;
use std::io::{ErrorKind, IsTerminal, Write};

use serde::Serialize;
use time::OffsetDateTime;
use time::macros::format_description;

/// Escapes what could act on a terminal, or reorder its text, and keeps line breaks and tabs. The escapes are
/// JSON's, so JSON keeps its meaning.
pub fn tame(text: &str) -> String {
    let is_harmful = |c: char| {
        (c.is_control() && !matches!(c, '\n' | '\t'))
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(|c| if is_harmful(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() })
        .collect()
}

/// On a terminal, says what a command will destroy, and asks.
pub fn confirm(what: impl Display) -> anyhow::Result<()> {
    if !std::io::stdin().is_terminal() {
        return Ok(());
    }
    eprint!("{}\nGo on? [y/N] ", tame(&what.to_string()));
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    anyhow::ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "nothing was changed");
    Ok(())
}

/// Unlike `println!`, this does not panic when the reader is `head`.
pub fn line(text: impl Display) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{}", tame(&text.to_string()))?)
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Prints rows under a header. Control characters in them are escaped, as they may be a user's.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let on_one_line = |cell: String| tame(&cell.replace('\n', "\\n").replace('\t', "\\t"));
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(header);
    table.add_rows(rows.into_iter().map(|row| row.map(on_one_line)));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    line(table.trim_fmt())
}

pub fn reader_has_gone(error: &anyhow::Error) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}

/// An error and its causes in one line, without a cause that its error already quotes.
pub fn explain(error: &anyhow::Error) -> String {
    let messages = error.chain().map(ToString::to_string);
    messages
        .reduce(|all, cause| if all.contains(&cause) { all } else { format!("{all}: {cause}") })
        .unwrap_or_default()
}

/// Unix milliseconds, as a time in UTC.
pub fn iso_time(millis: i64) -> Option<String> {
    let time = OffsetDateTime::from_unix_timestamp(millis.div_euclid(1000)).ok()?;
    time.format(format_description!("[year]-[month]-[day]T[hour]:[minute]:[second]+00:00")).ok()
}
