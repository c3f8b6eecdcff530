//! Who may act on the cache, and see other roles' queries.

use pglarder_proxy::{Failure, Request};
use pglarder_sql::quote_identifier;
use pglarder_upstream::{service, survey};
use tokio::sync::SemaphorePermit;
use tokio_postgres::Client;

use super::Console;

/// Proof that a request's role was an administrator a moment ago, with the service connection that said so.
pub(super) struct Authorized<'a> {
    pub(super) client: Client,
    _permit: SemaphorePermit<'a>,
}

impl Console {
    /// Asks the server every time, so that a REVOKE holds at once.
    pub(super) async fn authorize(&self, request: &Request, statement: &str) -> Result<Authorized<'_>, Failure> {
        let admin_role = self.policy.lock().admin_role.clone();
        let denied = || {
            let others = match &admin_role {
                Some(role) => format!("members of {}", quote_identifier(role)),
                None => "members of the role that admin_role names, which is not set".to_owned(),
            };
            Failure {
                sqlstate: "42501",
                message: format!("permission denied: {statement} is for superusers and {others}"),
            }
        };
        let role = request.role.as_deref().ok_or_else(denied)?;
        let permit = self.connections.acquire().await.map_err(unavailable)?;
        let client = service::connect(self.cache.upstream(), request.database.name()).await.map_err(unavailable)?;
        if survey::is_administrator(&client, role, admin_role.as_deref()).await.map_err(unavailable)? {
            Ok(Authorized { client, _permit: permit })
        } else {
            Err(denied())
        }
    }
}

/// The cause is logged and not told, since the client may be anybody.
pub(super) fn unavailable(error: impl std::error::Error) -> Failure {
    tracing::warn!(%error, "an admin statement could not use its service connection");
    Failure {
        sqlstate: "55000",
        message: "pglarder could not ask the server as its service role; its log says why".into(),
    }
}
