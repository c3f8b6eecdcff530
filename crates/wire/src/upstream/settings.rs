//! What the keys of a connection string mean, with libpq's defaults.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::syntax::Pairs;
use super::{Identity, passfile};
use crate::tls::client::{self as tls, Mode, Roots};

pub(super) const SEVERAL_HOSTS: &str =
    "several hosts are not supported: name the primary, or an address that follows it";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Each supported key, and the variable that gives its default.
const KEYS: [(&str, &str); 14] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("dbname", "PGDATABASE"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("application_name", "PGAPPNAME"),
    ("options", "PGOPTIONS"),
];

type Values = BTreeMap<&'static str, String>;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Settings {
    pub host: String,
    pub port: u16,
    pub user: String,
    pub database: String,
    pub passwords: Vec<passfile::Entry>,
    pub tls: tls::Settings,
    pub connect_timeout: Option<Duration>,
    pub application_name: Option<String>,
    pub options: Option<String>,
}

impl Settings {
    pub fn resolve(pairs: Pairs, variable: &dyn Fn(&str) -> Option<String>) -> Result<Self, String> {
        let mut values = collect(pairs, variable)?;
        let home = variable("HOME").map(PathBuf::from);

        let host = values.remove("host").unwrap_or_else(|| default_socket_directory().to_owned());
        if host.contains(',') {
            return Err(SEVERAL_HOSTS.to_owned());
        }
        let port = values.remove("port").map_or(Some(5432), |port| port.trim().parse().ok().filter(|port| *port != 0));
        let port = port.ok_or("invalid port: expected one number from 1 to 65535")?;
        let user = values.remove("user").or_else(|| whoami::username().ok()).ok_or("no user is given")?;
        let passwords = if let Some(password) = values.remove("password") {
            vec![passfile::Entry { database: None, password: password.into_bytes() }]
        } else {
            let path = values.remove("passfile").map(PathBuf::from).or_else(|| Some(home.as_ref()?.join(".pgpass")));
            let host = if host == default_socket_directory() { "localhost" } else { &host };
            path.map(|path| passfile::read(&path, host, port, &user)).unwrap_or_default()
        };
        let connect_timeout = match values.remove("connect_timeout").map(|seconds| seconds.trim().parse::<i32>()) {
            None => Some(DEFAULT_TIMEOUT),
            Some(Ok(..=0)) => None,
            Some(Ok(seconds)) => Some(Duration::from_secs(seconds.unsigned_abs().into())),
            Some(Err(_)) => return Err("invalid connect_timeout: expected a whole number of seconds".to_owned()),
        };
        Ok(Self {
            tls: resolve_tls(&mut values, &host, home.as_deref())?,
            database: values.remove("dbname").unwrap_or_else(|| user.clone()),
            application_name: values.remove("application_name"),
            options: values.remove("options"),
            host,
            port,
            user,
            passwords,
            connect_timeout,
        })
    }

    pub fn is_unix(&self) -> bool {
        self.host.starts_with('/')
    }

    pub fn socket_path(&self) -> PathBuf {
        Path::new(&self.host).join(format!(".s.PGSQL.{}", self.port))
    }
}

/// The last value of each key, or else its variable's. An empty value asks for the built-in default.
fn collect(pairs: Pairs, variable: &dyn Fn(&str) -> Option<String>) -> Result<Values, String> {
    let mut values: Values = KEYS.iter().filter_map(|(key, name)| Some((*key, variable(name)?))).collect();
    let mut follows_password = false;
    for (key, value) in pairs {
        let Some((key, _)) = KEYS.iter().find(|(known, _)| *known == key) else {
            // It may be the tail of a badly quoted password.
            let name =
                if follows_password || value.contains('@') { "after the password".into() } else { format!("{key:?}") };
            return Err(format!("unsupported connection option {name}: use {}", KEYS.map(|(key, _)| key).join(", ")));
        };
        follows_password = *key == "password";
        values.insert(key, value);
    }
    values.retain(|_, value| !value.is_empty());
    Ok(values)
}

fn resolve_tls(values: &mut Values, host: &str, home: Option<&Path>) -> Result<tls::Settings, String> {
    let system_roots = values.get("sslrootcert").is_some_and(|roots| roots == "system");
    let mode = match values.remove("sslmode").as_deref() {
        None if system_roots => Mode::VerifyFull,
        Some("verify-full") => Mode::VerifyFull,
        Some("verify-ca") => Mode::VerifyCa,
        Some("require") => Mode::Require,
        Some("prefer") | None => Mode::Prefer,
        Some("allow") => Mode::Allow,
        Some("disable") => Mode::Disable,
        Some(_) => return Err("invalid sslmode: use disable, allow, prefer, require, verify-ca or verify-full".into()),
    };
    if system_roots && mode != Mode::VerifyFull {
        return Err("sslrootcert=system needs sslmode=verify-full: public roots certify anybody's server".to_owned());
    }
    let direct = match values.remove("sslnegotiation").as_deref() {
        Some("postgres") | None => false,
        Some("direct") if mode >= Mode::Require => true,
        Some("direct") => return Err("sslnegotiation=direct needs sslmode=require or stronger".to_owned()),
        Some(_) => return Err("invalid sslnegotiation: use postgres or direct".to_owned()),
    };
    if mode == Mode::Disable || host.starts_with('/') {
        return Ok(tls::Settings { mode: Mode::Disable, direct: false, roots: None, certificate: None });
    }

    // A file that is named has to be there. A default one is used if it is.
    let mut file = |key, default| {
        let default = || Some(home?.join(".postgresql").join(default)).filter(|path| path.exists());
        values.remove(key).map(PathBuf::from).or_else(default)
    };
    let roots = if system_roots { Some(Roots::System) } else { file("sslrootcert", "root.crt").map(Roots::File) };
    if roots.is_none() && mode >= Mode::VerifyCa {
        return Err("this sslmode needs root certificates: set sslrootcert to a file or to \"system\"".to_owned());
    }
    let certificate = match (file("sslcert", "postgresql.crt"), file("sslkey", "postgresql.key")) {
        (Some(_), None) => return Err("sslcert needs sslkey".to_owned()),
        (cert, key) => cert.zip(key),
    };
    let settings = tls::Settings { mode, direct, roots, certificate };
    // Reports an unusable file now, and not at the first connection.
    settings.config(host, Identity::Service).map_err(|error| error.to_string())?;
    Ok(settings)
}

/// libpq's is fixed when it is built: the first on most Linux distributions, the second elsewhere.
fn default_socket_directory() -> &'static str {
    if Path::new("/var/run/postgresql").is_dir() { "/var/run/postgresql" } else { "/tmp" }
}
