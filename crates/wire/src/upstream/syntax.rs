//! The two forms of a libpq connection string.
//!
//! A badly quoted password spills into the parts around it, so no error here quotes the input.

use percent_encoding::percent_decode_str;

pub(super) type Pairs = Vec<(String, String)>;

pub(super) fn parse(text: &str) -> Result<Pairs, String> {
    let pairs = match text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://")) {
        Some(rest) => url(rest)?,
        None => keywords(text)?,
    };
    if pairs.iter().any(|(_, value)| value.contains('\0')) {
        return Err("the connection string contains a NUL character".to_owned());
    }
    Ok(pairs)
}

fn url(text: &str) -> Result<Pairs, String> {
    let (credentials, rest) = text.split_once('@').filter(|(before, _)| !before.contains('/')).unwrap_or(("", text));
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
    if location.contains('@') {
        return Err("the URL has a misplaced \"@\": write \"@\" as %40 and \"/\" as %2F in names and passwords".into());
    }
    let (authority, database) = location.split_once('/').unwrap_or((location, ""));
    if authority.contains(',') {
        return Err(super::settings::SEVERAL_HOSTS.to_owned());
    }
    let (host, port) = match authority.strip_prefix('[') {
        Some(bracketed) => (bracketed.split_once(']'))
            .and_then(|(host, rest)| Some((host, if rest.is_empty() { rest } else { rest.strip_prefix(':')? })))
            .filter(|(host, _)| !host.is_empty())
            .ok_or("the URL's IPv6 address is not of the form [address] or [address]:port")?,
        None => authority.split_once(':').unwrap_or((authority, "")),
    };

    let mut pairs = Pairs::new();
    for (key, value) in [("password", password), ("user", user), ("host", host), ("port", port), ("dbname", database)] {
        if !value.is_empty() {
            pairs.push((key.to_owned(), decode(value)?));
        }
    }
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        pairs.push(match parameter.split_once('=').ok_or("a parameter of the URL has no \"=\"")? {
            ("ssl", "true") => ("sslmode".to_owned(), "require".to_owned()),
            (key, value) => (decode(key)?, decode(value)?),
        });
    }
    Ok(pairs)
}

fn decode(text: &str) -> Result<String, String> {
    let is_escape =
        |rest: &str| rest.as_bytes().first_chunk::<2>().is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit));
    if !text.split('%').skip(1).all(is_escape) {
        return Err("the URL has invalid percent-encoding: write \"%\" as %25".to_owned());
    }
    let decoded = percent_decode_str(text).decode_utf8().map_err(|_| "the URL's percent-encoding is not UTF-8")?;
    Ok(decoded.into_owned())
}

fn keywords(text: &str) -> Result<Pairs, String> {
    let mut pairs = Pairs::new();
    let mut rest = text.trim_ascii_start();
    while !rest.is_empty() {
        let (key, after) = (rest.split_once('=').map(|(key, after)| (key.trim_ascii_end(), after.trim_ascii_start())))
            .filter(|(key, _)| !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_'))
            .ok_or("expected a postgres:// URL or key=value pairs, with values that contain spaces in single quotes")?;
        let quoted = after.strip_prefix('\'');
        let mut characters = quoted.unwrap_or(after).chars();
        let mut value = String::new();
        loop {
            match (characters.next(), quoted.is_some()) {
                (Some('\\'), _) => value.extend(characters.next()),
                (None, true) => return Err("the connection string has an unterminated quote".to_owned()),
                (Some('\''), true) | (None, false) => break,
                (Some(space), false) if space.is_ascii_whitespace() => break,
                (Some(character), _) => value.push(character),
            }
        }
        pairs.push((key.to_owned(), value));
        rest = characters.as_str().trim_ascii_start();
    }
    Ok(pairs)
}
