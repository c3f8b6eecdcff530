//! Parsing of `--upstream`. Nothing here connects.

use std::os::unix::fs::PermissionsExt;

use pglarder_wire::{Error, Upstream};

use crate::support::assert_has;

fn parse(text: &str) -> Result<Upstream, Error> {
    let variables = [("PGHOST", "env"), ("PGPORT", "7"), ("PGUSER", "me")];
    Upstream::parse_with(text, |name| variables.iter().find(|(key, _)| *key == name).map(|(_, value)| (*value).into()))
}

#[test]
fn accepted_forms() {
    for (text, shown, password) in [
        ("", "postgres://me@env:7/me", None),
        ("postgresql://", "postgres://me@env:7/me", None),
        ("postgres://u:pw@h:1/d", "postgres://u@h:1/d", Some("pw")),
        ("postgres://u%40x:p%2F:?%25@h/d%20b", "postgres://u%40x@h:7/d%20b", Some("p/:?%")),
        ("postgres://[::1]:2/d", "postgres://me@[::1]:2/d", None),
        ("postgres://[::1]", "postgres://me@[::1]:7/me", None),
        ("postgres:///d?host=/run/pg&port=3", "postgres://me@%2Frun%2Fpg:3/d", None),
        ("postgres://%2Frun%2Fpg/d", "postgres://me@%2Frun%2Fpg:7/d", None),
        ("postgres://u@h/d?user=a@b&password=a+b&ssl=true", "postgres://a%40b@h:7/d", Some("a+b")),
        (" host = h\tport=1 dbname='a b' user=u ", "postgres://u@h:1/a%20b", None),
        (r"password='it\'s \\' port=''", "postgres://me@env:5432/me", Some(r"it's \")),
        (r"password=a\ b host=x host=y", "postgres://me@y:7/me", Some("a b")),
    ] {
        let upstream = parse(text).unwrap();
        assert_eq!((upstream.to_string().as_str(), upstream.password()), (shown, password.map(str::as_bytes)));
        assert_eq!(format!("{upstream:?}"), format!("Upstream({shown})"));
    }
}

#[test]
fn refusals_name_the_cause_and_hide_the_password() {
    for (text, cause) in [
        ("mysql://u:hunter2@h/d?a=b", "expected a postgres:// URL"),
        ("postgres://u:hunter2@a:1,b:2/d", "several hosts"),
        ("host=a,b password=hunter2", "several hosts"),
        ("postgres://u:hunter2@h/d?sslcrl=x", "unsupported connection option \"sslcrl\""),
        ("postgres://u:hunter2/x@h/d", "misplaced"),
        ("postgres://u:x@hunter2@h/d", "misplaced"),
        ("postgres://u:1/?hunter2=x@h/d", "unsupported connection option"),
        ("postgres://u:hunter2%zz@h", "percent-encoding"),
        ("postgres://u:hunter2%00@h", "NUL"),
        ("postgres://u:hunter2", "invalid port"),
        ("postgres://[::1/d", "IPv6"),
        ("postgres://h?hunter2", "has no \"=\""),
        ("password=a hunter2", "single quotes"),
        ("password=a hunter2=b", "after the password"),
        ("password='hunter2", "unterminated"),
        ("port=0", "invalid port"),
        ("port= password=hunter2", "invalid port"),
        ("sslmode=on", "invalid sslmode"),
        ("sslmode=verify-ca", "set sslrootcert"),
        ("sslmode=require sslrootcert=system", "needs sslmode=verify-full"),
        ("sslrootcert=no-such.crt", "no-such.crt"),
        ("sslcert=a.crt", "needs sslkey"),
        ("sslnegotiation=direct", "needs sslmode=require"),
        ("connect_timeout=soon", "invalid connect_timeout"),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert_has(&error, cause);
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn equality_is_by_meaning() {
    let url = parse("postgres://u:a@h:1/d").unwrap();
    assert_eq!(url, parse("host=h port=1 user=u password=a dbname=d sslmode=prefer connect_timeout=10").unwrap());
    assert_ne!(url, parse("postgres://u:b@h:1/d").unwrap());
    assert_ne!(url, parse("postgres://u:a@h:1/d?sslmode=require").unwrap());
}

#[test]
fn the_password_file() {
    let home = tempfile::tempdir().unwrap();
    let path = home.path().join(".pgpass");
    std::fs::write(
        &path,
        "#h:1:*:u:no\nother:*:*:*:no\nh:2:*:u:no\nh:1:a\\:b:u:x\\:y\\\\\r\n\\*:*:*:*:no\n*:*:*:u:any\n",
    )
    .unwrap();
    let password = |mode, extra: &str, database| {
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(mode)).unwrap();
        let variable = |name: &str| (name == "HOME").then(|| home.path().display().to_string());
        let upstream = Upstream::parse_with(&format!("host=h port=1 user=u {extra}"), variable).unwrap();
        upstream.password_for(database).map(|bytes| String::from_utf8(bytes.to_vec()).unwrap())
    };
    assert_eq!(password(0o600, "", "a:b").as_deref(), Some("x:y\\"));
    assert_eq!(password(0o600, "", "c").as_deref(), Some("any"));
    assert_eq!(password(0o600, "password=given", "c").as_deref(), Some("given"));
    assert_eq!(password(0o600, "user=v", "c"), None);
    assert_eq!(password(0o600, "passfile=no-such-file", "c"), None);
    assert_eq!(password(0o644, "", "c"), None);
}
