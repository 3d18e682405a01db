use std::fmt;
use std::str::FromStr;

/// Unix time in hundredths of a second. These are the versions of a Sync user's records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Timestamp(pub i64);

impl Timestamp {
    pub fn from_millis(millis: i64) -> Self {
        Self(millis / 10)
    }

    pub fn millis(self) -> i64 {
        self.0.saturating_mul(10)
    }
}

/// Always with two decimals, as clients need.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:02}", self.0 / 100, self.0 % 100)
    }
}

/// It reads the digits themselves. Through a float, a time that we printed could come back one step lower.
impl FromStr for Timestamp {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        if whole.len() + fraction.len() == 0
            || !whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit())
        {
            return Err(());
        }
        let digits = whole.bytes().chain(fraction.bytes().chain(*b"00").take(2));
        Ok(Self(
            digits.fold(0, |time: i64, digit| time.saturating_mul(10).saturating_add((digit - b'0').into())),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_cut_to_two_decimals_and_reads_back() {
        for (text, shown) in
            [("0", "0.00"), ("1700000000.5", "1700000000.50"), ("1.239", "1.23"), ("4.35", "4.35")]
        {
            assert_eq!(text.parse::<Timestamp>().unwrap().to_string(), shown);
        }
        assert!(["", ".", "-1", "NaN", "1.2.3", "1 "].iter().all(|text| text.parse::<Timestamp>().is_err()));
    }
}
