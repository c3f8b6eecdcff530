use tempfile::TempDir;

use super::*;

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o7777
}

#[track_caller]
fn refused(path: &Path, expected: &str) {
    let error = StateDir::open(path).unwrap_err().to_string();
    assert!(error.contains(expected), "{error}");
}

#[test]
fn files_are_private_and_replaced_whole() {
    let home = TempDir::new().unwrap();
    let state = StateDir::open(&home.path().join("a/b")).unwrap();
    assert_eq!(state.read("file", 10).unwrap(), None);
    fs::write(state.path().join("file.new"), "left by a crash").unwrap();
    state.write("file", b"first").unwrap();
    state.write("file", b"2nd").unwrap();
    assert_eq!(state.read("file", 3).unwrap().unwrap(), b"2nd");
    assert!(state.read("file", 2).is_err());
    assert_eq!((mode(state.path()), mode(&state.path().join("file"))), (0o711, 0o600));
}

#[test]
fn it_has_one_holder_at_a_time() {
    let home = TempDir::new().unwrap();
    let first = StateDir::open(home.path()).unwrap();
    refused(home.path(), "another pglarder");
    drop(first);
    StateDir::open(home.path()).unwrap();
}

#[test]
fn a_directory_with_other_uses_or_of_another_version_is_left_alone() {
    let home = TempDir::new().unwrap();
    fs::set_permissions(home.path(), Permissions::from_mode(0o755)).unwrap();
    fs::write(home.path().join("notes"), "").unwrap();
    refused(home.path(), "other files");
    fs::write(home.path().join(VERSION_FILE), "pglarder state 2\n").unwrap();
    refused(home.path(), "another version");
    assert_eq!(mode(home.path()), 0o755);
}

#[test]
fn the_default_differs_by_upstream_and_address() {
    let path = |xdg: &str, upstream: &str, listen: &str| {
        let variable = |name: &str| Some(if name == "HOME" { "/home/ann" } else { xdg }.into());
        let upstream = Upstream::parse_with(upstream, |_| None).unwrap();
        default_path(variable, &upstream, &[listen.parse().unwrap()]).unwrap()
    };
    let usual = path("/state", "postgres://a@db/shop", "127.0.0.1:6543");
    assert!(usual.starts_with("/state/pglarder"));
    assert_eq!(usual, path("/state", "postgres://a:secret@db/shop", "127.0.0.1:6543"));
    assert_ne!(usual, path("/state", "postgres://a@db:5433/shop", "127.0.0.1:6543"));
    assert_ne!(usual, path("/state", "postgres://a@db/shop", "127.0.0.1:6544"));
    for unusable in ["", "relative"] {
        assert!(
            path(unusable, "postgres://a@db/shop", "127.0.0.1:6543").starts_with("/home/ann/.local/state/pglarder")
        );
    }
}
