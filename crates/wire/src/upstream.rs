//! The upstream server, and the service role that we log in as.

mod cancel;
mod connect;
mod passfile;
mod service;
mod settings;
mod syntax;

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub use self::cancel::Canceller;
use self::settings::Settings;
use crate::Error;
use crate::tls::client::Mode;

/// On whose behalf a connection is made. Only the service role's connections present its certificate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Identity {
    Client,
    Service,
}

/// A libpq connection string, completed from the `PG*` variables and the password file.
///
/// `Debug` and `Display` leave out the password.
#[derive(Clone, PartialEq, Eq)]
pub struct Upstream(Arc<Settings>);

impl Upstream {
    /// Parses `text` with `variable` standing for the process's environment.
    pub fn parse_with(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, Error> {
        let settings = syntax::parse(text).and_then(|pairs| Settings::resolve(pairs, &variable));
        settings.map(|settings| Self(Arc::new(settings))).map_err(Error::Config)
    }

    pub fn user(&self) -> &str {
        &self.0.user
    }

    pub fn database(&self) -> &str {
        &self.0.database
    }

    /// A name, an IP address, or the directory of a Unix socket.
    pub fn host(&self) -> &str {
        &self.0.host
    }

    pub fn port(&self) -> u16 {
        self.0.port
    }

    pub fn application_name(&self) -> Option<&str> {
        self.0.application_name.as_deref()
    }

    pub fn options(&self) -> Option<&str> {
        self.0.options.as_deref()
    }

    /// The service role's password for [`Self::database`].
    pub fn password(&self) -> Option<&[u8]> {
        self.password_for(self.database())
    }

    /// The password that was given, or else the password file's for this database.
    pub fn password_for(&self, database: &str) -> Option<&[u8]> {
        self.0.passwords.iter().find(|entry| entry.covers(database)).map(|entry| entry.password.as_slice())
    }

    /// With `sslmode=allow` or `prefer`, this upstream on the other transport. Whoever logs in over
    /// [`Self::connect_service`] should try it when the server refuses with SQLSTATE 28000, as libpq does.
    pub fn fallback(&self) -> Option<Self> {
        match self.0.tls.mode {
            _ if self.0.is_unix() => None,
            Mode::Allow => Some(self.with_mode(Mode::Require)),
            Mode::Prefer => Some(self.with_mode(Mode::Disable)),
            _ => None,
        }
    }

    fn with_mode(&self, mode: Mode) -> Self {
        let mut settings = Settings::clone(&self.0);
        settings.tls.mode = mode;
        Self(Arc::new(settings))
    }
}

impl FromStr for Upstream {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse_with(text, |name| std::env::var(name).ok())
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
        let encoded = |text| utf8_percent_encode(text, RESERVED);
        write!(f, "postgres://{}@", encoded(self.user()))?;
        if self.host().contains(':') && !self.0.is_unix() {
            write!(f, "[{}]", self.host())?;
        } else {
            write!(f, "{}", encoded(self.host()))?;
        }
        write!(f, ":{}/{}", self.port(), encoded(self.database()))
    }
}

impl fmt::Debug for Upstream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Upstream({self})")
    }
}
