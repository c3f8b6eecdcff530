//! Why a definition is refused, or a copy has ended.

/// For administrators and the log. It never holds a row's values.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub sqlstate: &'static str,
    pub message: String,
}

impl Error {
    pub(crate) fn new(sqlstate: &'static str, message: impl Into<String>) -> Self {
        Self { sqlstate, message: message.into() }
    }

    pub(crate) fn unsupported(message: impl Into<String>) -> Self {
        Self::new("0A000", message)
    }

    pub(crate) fn unavailable(message: impl Into<String>) -> Self {
        Self::new("55000", message)
    }
}

impl From<pglarder_upstream::Error> for Error {
    fn from(error: pglarder_upstream::Error) -> Self {
        Self::unavailable(error.to_string())
    }
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        match error.code().map(tokio_postgres::error::SqlState::code) {
            // The message of a data exception quotes the value.
            Some(code) if code.starts_with("22") => {
                Self::new("22000", format!("a value was refused (SQLSTATE {code})"))
            }
            _ => pglarder_upstream::Error::from(error).into(),
        }
    }
}
