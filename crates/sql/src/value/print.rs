//! Writes values of the ordered domains as the server reads them under any settings.

use super::Domain;
use super::number::ONE;
use super::time::{DAY, SECOND, first_day};

/// `None` for a date outside the years 1 to 9999.
pub(crate) fn ordered(domain: Domain, value: i128) -> Option<String> {
    let (least, most) = if domain == Domain::Date { (i32::MIN.into(), i32::MAX.into()) } else { (i64::MIN, i64::MAX) };
    Some(match domain {
        Domain::Text | Domain::Label => return None,
        Domain::Number => {
            let sign = if value < 0 { "-" } else { "" };
            let text = format!("{sign}{}.{:018}", (value / ONE).abs(), (value % ONE).abs());
            text.trim_end_matches('0').trim_end_matches('.').to_owned()
        }
        Domain::Bool => (value != 0).to_string(),
        Domain::Uuid => format!("{:032x}", value ^ i128::MIN),
        _ if value == least.into() => "-infinity".to_owned(),
        _ if value == most.into() => "infinity".to_owned(),
        Domain::Date => date(value.try_into().ok()?)?,
        Domain::Timestamp | Domain::TimestampTz => {
            let value = i64::try_from(value).ok()?;
            let (day, time) = (date(value.div_euclid(DAY))?, value.rem_euclid(DAY));
            let (seconds, fraction) = (time / SECOND, time % SECOND);
            let zone = if domain == Domain::TimestampTz { "+00" } else { "" };
            format!("{day} {:02}:{:02}:{:02}.{fraction:06}{zone}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        }
    })
}

fn date(days: i64) -> Option<String> {
    let day =
        days.checked_add(first_day(2000, 1)).filter(|day| (first_day(1, 1)..first_day(10_000, 1)).contains(day))?;
    let year = (1..=day / 365 + 1).rev().find(|&year| first_day(year, 1) <= day)?;
    let month = (1..=12).rev().find(|&month| first_day(year, month) <= day)?;
    Some(format!("{year:04}-{month:02}-{:02}", day - first_day(year, month) + 1))
}
