use std::path::Path;

use super::keys::{Change, KEYS};
use super::sources::Draft;
use super::{Config, Invalid, Sources, file};

fn read(text: &str) -> Result<Config, Invalid> {
    let mut draft = Draft::default();
    file::apply(Path::new("/etc/p.toml"), text, &mut draft)?;
    draft.finish()
}

/// `expected` is a part of the printed configuration, or of the error.
#[track_caller]
fn check(text: &str, expected: &str) {
    let found = read(text).map_or_else(|error| format!("error {error}"), |config| config.to_toml());
    assert!(found.contains(expected), "{text:?} gave {found}");
    assert!(!found.contains("s3cret"), "{found}");
}

#[test]
fn reads_values() {
    check("max_memory = '2 GiB'", "max_memory = \"2GiB\"");
    check("max_memory = '1536MB'", "max_memory = \"1536MiB\"");
    check("max_result = '1000B'", "max_result = \"1000B\"");
    check("max_staleness = '1.5s'", "max_staleness = \"1s 500ms\"");
    check("release_after = '5M'", "release_after = \"5m\"");
    check("verify = 1", "verify = 1.0");
    check("verify = 1e-2", "verify = 0.01");
    check("max_connections = 1_000", "max_connections = 1000\n");
    check("invalidation = 'Row'", "invalidation = \"row\"");
    check("create_objects = 'off'", "create_objects = false");
    check("listen = '[::1]:7'", "listen = [\"[::1]:7\"]");
    check("tables.exclude = ['a', 'b.*']", "[tables]\ninclude = []\nexclude = [\"a\", \"b.*\"]");
    check("[tls]\ncert = 'tls/a.crt'\nkey = '/b.key'", "cert = \"/etc/tls/a.crt\"\nkey = \"/b.key\"");
    check("upstream = 'postgres://u:s3cret@h:1/d'", "upstream = \"postgres://u@h:1/d\"");
}

#[test]
fn refuses_bad_values_with_their_line() {
    check("\n\nmax_memory = 256", "error /etc/p.toml:3: `max_memory`: expected a whole number and a unit");
    check("max_memory = '1KiB'", "expected 64KiB to 16TiB, found 1KiB");
    check("max_memory = '99999999999999TiB'", "expected a whole number and a unit");
    check("max_memory = '1.5GiB'", "expected a whole number and a unit");
    check("max_staleness = 1", "expected a number and a unit");
    check("max_staleness = '1 500ms'", "expected a number and a unit");
    check("max_staleness = '0s'", "expected 20ms to 1h, found 0s");
    check("verify = 5", "expected a share from 0 to 1");
    check("verify = nan", "expected a share from 0 to 1");
    check("threads = 0", "from 1 to 256");
    check("threads = -1", "from 1 to 256");
    check("mode = 'shaddow'", "did you mean \"shadow\"?");
    check("mode = ['cache']", "found a list");
    check("listen = []", "cannot be empty");
    check("listen = 6543", "expected text in quotes, found a number");
    check("[roles]\nexclude = 'a, b'", ":2: `roles.exclude`: write a list");
    check("[roles]\nexclude = ['a ']", "a space at one end");
    check("[tls]\n\ncert = 'a'", ":3: `tls.cert`: it needs `tls.key`");
    check("[tls]\nrequire = true", ":2: `tls.require`: it needs");
    check("upstream = 'postgres://u:s3cret@h:port/d'", "error /etc/p.toml:1: `upstream`");
}

#[test]
fn refuses_bad_syntax_without_quoting_it() {
    check("upstream = \"postgres://u:s3cret@h", "error /etc/p.toml:1: ");
    check("\nupstream = postgres://u:s3cret@h", "error /etc/p.toml:2: ");
    check("max_staleness = 1s", "go in quotes");
    check("mode = “cache”", "straight quotes");
    check("verify = 0\nverify = 1", "error /etc/p.toml:2: duplicate key");
}

#[test]
fn reads_validity_sections_and_names_their_faults() {
    let text = "[[validity]]\ntable = \"a.b\"\nperiod = \"1h\"\ncolumns = { price = \"1d\" }\nprobe = \"SELECT 1\"\n";
    let config = read(text).unwrap();
    assert_eq!(config.options.validity[0].columns["price"].as_secs(), 86_400);
    assert_eq!(read(&config.to_toml()).unwrap().options.validity, config.options.validity);
    for (text, expected) in [
        ("[validity]\ntable = \"t\"", ":1: write [[validity]]"),
        ("[[validity]]\ntable = \"t\"", ":1: [[validity]] needs a `period`"),
        (
            "[[validity]]\ntable = \"t\"\nperoid = \"1s\"",
            ":3: unknown key `peroid` in [[validity]]; did you mean `period`?",
        ),
        ("[[validity]]\ncolumns = [\"a\"]", ":2: `validity.columns`: expected a period for each column"),
        ("[[validty]]", "did you mean [[validity]]?"),
        (&text.repeat(2), ":6: \"a.b\" has a [[validity]] section already"),
    ] {
        let error = read(text).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn suggests_a_key() {
    check("\r\nmax_stalenes = '1s'", ":2: unknown key `max_stalenes`; did you mean `max_staleness`?");
    check("MAX-MEMORY = '1GiB'", "did you mean `max_memory`?");
    check("memory = '1GiB'", "did you mean `max_memory`?");
    check("cert = 'a'", "did you mean `tls.cert`?");
    check("[tls]\nrequired = true", "did you mean `tls.require`?");
    check("[tables]\nverify = 1", "did you mean `verify`, which goes above the first section?");
    check("[table]\nexclude = []", "did you mean [tables]?");
    check("tables = ['a']", "`tables` is a section");
    check("zzz = 1", "`pglarder config` prints all");
}

#[test]
fn decodes_what_editors_write() {
    let wide = |unit: fn(u16) -> [u8; 2]| "\u{feff}é\r\n".encode_utf16().flat_map(unit).collect::<Vec<_>>();
    for bytes in ["\u{feff}é\r\n".into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
        assert_eq!(file::decode(&bytes).as_deref(), Ok("é\r\n"));
    }
    assert_eq!(file::decode(b"\n# caf\xe9"), Err(2));
    assert_eq!(file::decode(b"a\0=\0"), Err(1));
}

#[test]
fn what_is_printed_reads_back_the_same() {
    let config = read("admin_role = 'o\"p\\s'\nmax_staleness = '90s'\nmetrics = 'h:1'\nroles.include = ['é']").unwrap();
    assert_eq!(read(&config.to_toml()).unwrap().to_toml(), config.to_toml());
}

#[test]
fn a_variable_holds_a_list_and_an_empty_one_is_unset() {
    let variables = [("PGLARDER_TABLES_EXCLUDE", "a, b.c"), ("PGLARDER_MODE", "")];
    let lookup = |name: &str| variables.iter().find(|(one, _)| *one == name).map(|(_, value)| value.into());
    assert_eq!(Sources::new(None).load_with(lookup).unwrap().options.tables.exclude, ["a", "b.c"]);
}

#[test]
fn names_the_changes_that_need_a_restart() {
    let old = read("upstream = 'postgres://u:one@h/d'\nthreads = 1").unwrap();
    let new = read("upstream = 'postgres://u:two@h/d'\nthreads = 2\nverify = 1").unwrap();
    assert_eq!(old.needs_restart_for(&new), ["upstream", "threads"]);
}

#[test]
fn the_manual_has_each_key_with_its_default() {
    let page = include_str!("../../../../docs/configuration.md");
    let rows = page.lines().filter(|line| line.starts_with("| `"));
    let documented: Vec<_> = rows.map(|row| row.split(" | ").take(3).collect::<Vec<_>>().join(" | ")).collect();
    let row = |key: &super::keys::Key| {
        let default = match (key.show)(&Config::default()) {
            _ if key.name == "threads" => "half the cores".to_owned(),
            Some(value) => format!("`{value}`"),
            None => "none".to_owned(),
        };
        format!("| `{}` | {default} | {}", key.name, if key.change == Change::Reload { "reload" } else { "restart" })
    };
    assert_eq!(documented, KEYS.iter().map(row).collect::<Vec<_>>());
    read(page.split("```").nth(1).unwrap().trim_start_matches("toml")).unwrap();
}
