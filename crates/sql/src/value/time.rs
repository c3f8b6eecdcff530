//! Dates and timestamps in the ISO spellings that mean the same under every `DateStyle` and time zone.
//! The scalars are those of the binary format, with the infinities at the ends of its range.

use super::Domain;

pub(super) const SECOND: i64 = 1_000_000;
pub(super) const DAY: i64 = 86_400 * SECOND;

pub(super) fn from_text(domain: Domain, text: &[u8]) -> Option<i128> {
    let (least, most) = if domain == Domain::Date { (i32::MIN.into(), i32::MAX.into()) } else { (i64::MIN, i64::MAX) };
    if text.eq_ignore_ascii_case(b"infinity") {
        return Some(most.into());
    }
    if text.eq_ignore_ascii_case(b"-infinity") {
        return Some(least.into());
    }
    let mut reader = Reader(text);
    let days = reader.date()?;
    let time = match reader.0 {
        [] | [b' ', b'+' | b'-', ..] => 0,
        _ => reader.eat(b" Tt").then(|| reader.time())??,
    };
    let offset = if reader.0.is_empty() { None } else { Some(reader.offset()?) };
    // A type ignores the fields that it has no room for.
    let value = match domain {
        Domain::Date => days,
        Domain::Timestamp => days * DAY + time,
        _ => days * DAY + time - offset?,
    };
    reader.0.is_empty().then_some(value.into())
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    /// Steps over one of these bytes.
    fn eat(&mut self, any: &[u8]) -> bool {
        self.0.first().is_some_and(|byte| any.contains(byte)) && self.0.split_off_first().is_some()
    }

    /// A number of exactly `len` digits.
    fn field(&mut self, len: usize, least: i64, most: i64) -> Option<i64> {
        let add = |value: i64, &digit: &u8| Some(value * 10 + i64::from(char::from(digit).to_digit(10)?));
        self.0.split_off(..len)?.iter().try_fold(0, add).filter(|value| (least..=most).contains(value))
    }

    fn date(&mut self) -> Option<i64> {
        let year = self.field(4, 1, 9999).filter(|_| self.eat(b"-"))?;
        let month = self.field(2, 1, 12).filter(|_| self.eat(b"-"))?;
        let first = first_day(year, month);
        let day = self.field(2, 1, first_day(year, month + 1) - first)?;
        Some(first - first_day(2000, 1) + day - 1)
    }

    fn time(&mut self) -> Option<i64> {
        let hours = self.field(2, 0, 23).filter(|_| self.eat(b":"))?;
        let mut time = (hours * 60 + self.field(2, 0, 59)?) * 60 * SECOND;
        if self.eat(b":") {
            time += self.field(2, 0, 59)? * SECOND;
            if self.eat(b".") {
                let mut unit = SECOND / 10;
                time += self.field(1, 0, 9)? * unit;
                while self.0.first().is_some_and(u8::is_ascii_digit) {
                    unit /= 10;
                    // The server rounds what is finer than a microsecond through a float.
                    time += self.field(1, 0, if unit == 0 { 0 } else { 9 })? * unit;
                }
            }
        }
        Some(time)
    }

    fn offset(&mut self) -> Option<i64> {
        self.eat(b" ");
        if self.eat(b"Zz") {
            return Some(0);
        }
        let sign = if self.eat(b"-") { -1 } else { self.eat(b"+").then_some(1)? };
        let mut seconds = self.field(2, 0, 15)? * 3600;
        if !self.0.is_empty() {
            let colons = self.eat(b":");
            seconds += self.field(2, 0, 59)? * 60;
            if colons && self.eat(b":") {
                seconds += self.field(2, 0, 59)?;
            }
        }
        Some(sign * seconds * SECOND)
    }
}

/// The day number of the first of a month, which may be the thirteenth.
pub(super) fn first_day(year: i64, month: i64) -> i64 {
    // In a year that starts in March, the leap day comes last.
    let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
    year * 365 + year / 4 - year / 100 + year / 400 + (month * 153 + 2) / 5
}
