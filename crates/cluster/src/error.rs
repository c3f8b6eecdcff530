use std::io;
use std::path::PathBuf;

/// Why a cluster could not be made, started or stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "PostgreSQL's server programs (initdb, postgres, pg_ctl) were not found: install the PostgreSQL server, or \
         set PG_BIN to their directory"
    )]
    NotInstalled,
    #[error("PG_BIN is {}, which does not hold initdb, postgres and pg_ctl", .0.display())]
    WrongDirectory(PathBuf),
    #[error("PostgreSQL does not run as root, and there is no user `postgres` or `nobody` to run it as")]
    NoAccount,
    #[error("{0:?} is not a plain file name")]
    FileName(String),
    #[error("cannot {action}: {source}")]
    Io { action: String, source: io::Error },
    #[error("{program} failed:\n{output}")]
    Failed { program: &'static str, output: String },
    #[error("PostgreSQL did not get ready in time:\n{log}")]
    Timeout { log: String },
}

impl Error {
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        |source| Self::Io { action: action.into(), source }
    }

    pub(crate) fn is_port_taken(&self) -> bool {
        matches!(self, Self::Failed { output, .. } if output.contains("could not bind"))
    }
}
