//! Why a command failed.

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Config(#[from] crate::config::Invalid),
    #[error(transparent)]
    Wire(#[from] pglarder_wire::Error),
    #[error(transparent)]
    Upstream(#[from] pglarder_upstream::Error),
    #[error(transparent)]
    Cluster(#[from] pglarder_cluster::Error),
    #[error(transparent)]
    Metrics(#[from] prometheus::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    Failed(String),
}

impl From<tokio_postgres::Error> for Error {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Upstream(error.into())
    }
}
