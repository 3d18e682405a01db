//! A strict parser for Hawk's headers. It is the first code that a stranger's request reaches.

use std::borrow::Cow;

use super::Artifacts;

const MAX_HEADER_BYTES: usize = 4096;

/// A request's `Authorization: Hawk …`.
pub struct Header<'a> {
    pub id: Cow<'a, str>,
    /// As sent, since the MAC covers the text.
    pub ts: Cow<'a, str>,
    /// `ts` as a number.
    pub seconds: i64,
    pub nonce: Cow<'a, str>,
    pub mac: Cow<'a, str>,
    pub hash: Option<Cow<'a, str>>,
    pub ext: Option<Cow<'a, str>>,
    pub app: Option<Cow<'a, str>>,
    pub dlg: Option<Cow<'a, str>>,
}

/// No variant quotes the header, so that each is safe to log.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("the Authorization header's scheme is not Hawk")]
    Scheme,
    #[error("the Hawk header is longer than {MAX_HEADER_BYTES} bytes")]
    TooLong,
    #[error("the Hawk header is not a comma-separated list of name=\"value\" in printable ASCII")]
    Syntax,
    #[error("the Hawk header has an unknown attribute")]
    Unknown,
    #[error("the Hawk header repeats `{0}`")]
    Repeated(&'static str),
    #[error("the Hawk header lacks `{0}`")]
    Missing(&'static str),
    #[error("the Hawk header's `ts` is not a time in Unix seconds")]
    Timestamp,
}

impl<'a> Header<'a> {
    pub fn parse(text: &'a str) -> Result<Self, HeaderError> {
        let [id, ts, nonce, mac, hash, ext, app, dlg] =
            attributes(text, ["id", "ts", "nonce", "mac", "hash", "ext", "app", "dlg"])?;
        // Without `app` the MAC leaves `dlg` out, so anyone could have added it.
        if dlg.is_some() && app.is_none() {
            return Err(HeaderError::Missing("app"));
        }
        let ts = ts.ok_or(HeaderError::Missing("ts"))?;
        Ok(Self {
            id: id.ok_or(HeaderError::Missing("id"))?,
            seconds: seconds(&ts).ok_or(HeaderError::Timestamp)?,
            ts,
            nonce: nonce.ok_or(HeaderError::Missing("nonce"))?,
            mac: mac.ok_or(HeaderError::Missing("mac"))?,
            hash,
            ext,
            app,
            dlg,
        })
    }

    /// What this header's MAC covers, for a request to the given address.
    pub fn artifacts<'b>(
        &'b self,
        method: &'b str,
        host: &'b str,
        port: u16,
        resource: &'b str,
    ) -> Artifacts<'b> {
        let (app, dlg) = (self.app.as_deref(), self.dlg.as_deref());
        Artifacts { method, host, port, resource, ts: &self.ts, nonce: &self.nonce, app, dlg }
    }
}

/// The values of `names` in a `Hawk name="value", …` header. An empty value counts as absent.
pub fn attributes<'a, const N: usize>(
    text: &'a str,
    names: [&'static str; N],
) -> Result<[Option<Cow<'a, str>>; N], HeaderError> {
    let (scheme, mut rest) = text.split_once(' ').unwrap_or((text, ""));
    if !scheme.eq_ignore_ascii_case("hawk") {
        return Err(HeaderError::Scheme);
    }
    if text.len() > MAX_HEADER_BYTES {
        return Err(HeaderError::TooLong);
    }
    // Without an early exit, the compiler checks many bytes at a time.
    if !text.bytes().fold(true, |is_printable, byte| is_printable & matches!(byte, b' '..=b'~')) {
        return Err(HeaderError::Syntax);
    }
    let mut values = [const { None }; N];
    while !rest.trim_ascii().is_empty() {
        let (name, value) = rest.trim_ascii().split_once('=').ok_or(HeaderError::Syntax)?;
        let quoted = value.strip_prefix('"').ok_or(HeaderError::Syntax)?;
        if !name.bytes().all(|byte| byte.is_ascii_alphabetic()) {
            return Err(HeaderError::Syntax);
        }
        let index = names.iter().position(|known| *known == name).ok_or(HeaderError::Unknown)?;
        let (value, after) = unquote(quoted).ok_or(HeaderError::Syntax)?;
        if values[index].replace(value).is_some() {
            return Err(HeaderError::Repeated(names[index]));
        }
        rest = match after.trim_ascii() {
            "" => "",
            more => more.strip_prefix(',').ok_or(HeaderError::Syntax)?,
        };
    }
    Ok(values.map(|value| value.filter(|value: &Cow<str>| !value.is_empty())))
}

/// Splits `text` at its closing quote. The reference client escapes `"` and `\` in `ext`.
fn unquote(text: &str) -> Option<(Cow<'_, str>, &str)> {
    let (plain, after) = text.split_once('"')?;
    if !plain.contains('\\') {
        return Some((Cow::Borrowed(plain), after));
    }
    let mut value = String::new();
    let mut characters = text.chars();
    loop {
        match characters.next()? {
            '"' => return Some((Cow::Owned(value), characters.as_str())),
            '\\' => value.push(characters.next().filter(|next| matches!(next, '"' | '\\'))?),
            other => value.push(other),
        }
    }
}

/// Some clients send a fraction, which is dropped.
fn seconds(ts: &str) -> Option<i64> {
    let (whole, fraction) = ts.split_once('.').unwrap_or((ts, "0"));
    let digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    (digits(whole) && digits(fraction)).then(|| whole.parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    const MINIMAL: &str = r#"Hawk id="i", ts="12", nonce="n", mac="m""#;

    #[test]
    fn reads_every_attribute() {
        let text =
            r#"hAWK  mac="m",id="i" , ts="12.5", nonce="n", hash="h", ext="a\"b\\, c", app="p", dlg="d","#;
        let header = Header::parse(text).unwrap();
        assert_eq!([&*header.id, &header.ts, &header.nonce, &header.mac], ["i", "12.5", "n", "m"]);
        assert_eq!(header.seconds, 12);
        assert_eq!(
            [header.hash, header.ext, header.app, header.dlg].map(Option::unwrap),
            ["h", r#"a"b\, c"#, "p", "d"]
        );
    }

    #[test]
    fn refusals_name_the_cause() {
        let with = |more: &str| format!("{MINIMAL}{more}");
        for (text, expected) in [
            ("Bearer abc".to_owned(), HeaderError::Scheme),
            ("Hawk".to_owned(), HeaderError::Missing("ts")),
            (MINIMAL.replace(r#""i""#, r#""""#), HeaderError::Missing("id")),
            (MINIMAL.replace(r#""i""#, "i"), HeaderError::Syntax),
            (MINIMAL.replace(',', ""), HeaderError::Syntax),
            (MINIMAL.replace("12", "-12"), HeaderError::Timestamp),
            (MINIMAL.replace("12", "9223372036854775808"), HeaderError::Timestamp),
            (with(r#", id="j""#), HeaderError::Repeated("id")),
            (with(r#", realm="x""#), HeaderError::Unknown),
            (with(r#", dlg="x""#), HeaderError::Missing("app")),
            (with(r#", ext="x"#), HeaderError::Syntax),
            (with(r#", ext="x\""#), HeaderError::Syntax),
            (with(r#", ext="\n""#), HeaderError::Syntax),
            (with(r#", ext="é""#), HeaderError::Syntax),
            (with(&format!(r#", ext="{}""#, "x".repeat(4096))), HeaderError::TooLong),
        ] {
            assert_eq!(Header::parse(&text).err(), Some(expected), "{text}");
        }
    }
}
