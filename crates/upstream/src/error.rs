//! What can go wrong between the service role and the server.

use tokio_postgres::error::SqlState;

use crate::Obstacle;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Wire(#[from] pglarder_wire::Error),
    #[error("{}", describe(.0))]
    Query(#[from] tokio_postgres::Error),
    #[error("the connection failed: {0}")]
    Io(#[from] std::io::Error),
    #[error("the change stream failed: {0}")]
    Stream(String),
    #[error(transparent)]
    Obstacle(#[from] Obstacle),
}

impl Error {
    pub fn is_lock_timeout(&self) -> bool {
        matches!(self, Self::Query(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE))
    }
}

/// The driver's own text is only "db error".
fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(server), _) => server.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
