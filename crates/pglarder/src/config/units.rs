//! Sizes and durations, read and written.

use std::time::Duration;

const BINARY: [(&str, u64); 4] = [("TiB", 1 << 40), ("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];

/// `kB`, `MB` and `GB` are powers of 1024 too, as in `postgresql.conf`.
pub(super) fn parse_size(text: &str) -> Result<u64, String> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let factor = match unit.trim_start().to_lowercase().as_str() {
        "b" => Some(1),
        "kib" | "kb" | "ki" => Some(1 << 10),
        "mib" | "mb" | "mi" => Some(1 << 20),
        "gib" | "gb" | "gi" => Some(1 << 30),
        "tib" | "tb" | "ti" => Some(1 << 40),
        _ => None,
    };
    let size = number.parse::<u64>().ok().zip(factor).and_then(|(number, factor)| number.checked_mul(factor));
    size.ok_or_else(|| {
        format!("expected a whole number and a unit (B, KiB, MiB, GiB), such as \"256MiB\", found {text:?}")
    })
}

pub(crate) fn parse_duration(text: &str) -> Result<Duration, String> {
    // The parser would read "1 500ms" as 1500 ms, and "1M" as a month.
    let spaced = text.split_whitespace().rev().skip(1).zip(text.split_whitespace().rev()).any(|(before, after)| {
        before.ends_with(|c: char| c.is_ascii_digit()) && after.starts_with(|c: char| c.is_ascii_digit())
    });
    let duration = humantime::parse_duration(&text.to_lowercase()).ok().filter(|_| !spaced);
    duration.ok_or_else(|| format!("expected a number and a unit (ms, s, min, h), such as \"500ms\", found {text:?}"))
}

pub(crate) fn duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

/// In the largest unit that loses nothing.
pub(crate) fn exact_size(bytes: u64) -> String {
    let fits = |(_, factor): &(&str, u64)| bytes > 0 && bytes.is_multiple_of(*factor);
    let (unit, factor) = BINARY.into_iter().find(fits).unwrap_or(("B", 1));
    format!("{}{unit}", bytes / factor)
}

/// To a tenth of the largest unit that it fills.
pub(crate) fn rounded_size(bytes: u64) -> String {
    match BINARY.into_iter().find(|(_, factor)| bytes >= *factor) {
        Some((unit, factor)) => format!("{}.{}{unit}", bytes / factor, bytes % factor * 10 / factor),
        None => format!("{bytes}B"),
    }
}
