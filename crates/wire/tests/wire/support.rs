//! A server with one role for each way of logging in, and a relay in front of it.

use std::pin::Pin;
use std::sync::{Arc, Mutex};

use pglarder_cluster::{Builder, Cluster};
use pglarder_wire::{Canceller, Error, ListenAddress, Listener, Opening, ServerTls, Socket, Upstream, Verifiers};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::task::JoinHandle;
use tokio_postgres::{Client, NoTls};

use crate::certificates::Certificates;

/// The role, and whether the upstream leg has TLS, as `role true` or `role false`.
pub const WHO: &str = "SELECT current_user || ' ' || ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()";

const HBA: &str = "
host all by_password 127.0.0.1/32 password
host all by_md5 127.0.0.1/32 md5
host all by_scram,unknown,no_password,old_hash,expired 127.0.0.1/32 scram-sha-256
local all by_scram scram-sha-256
hostnossl all tls_only,by_cert 127.0.0.1/32 reject
hostssl all plain_only 127.0.0.1/32 reject";

const ROLES: &str = "
CREATE USER by_trust; CREATE USER no_password; CREATE USER tls_only; CREATE USER plain_only; CREATE USER by_cert;
CREATE USER by_password PASSWORD 'secret';
CREATE USER by_scram REPLICATION PASSWORD 'secret';
CREATE USER expired PASSWORD 'secret' VALID UNTIL '2001-01-01';
SET password_encryption = md5;
CREATE USER by_md5 PASSWORD 'secret'; CREATE USER old_hash PASSWORD 'secret';";

pub struct Server {
    pub cluster: Cluster,
    pub certificates: Certificates,
    pub admin: Arc<Client>,
}

impl Server {
    pub async fn with_tls() -> Self {
        let certificates = Certificates::new();
        let mut builder = Cluster::builder().setting("ssl", "on").setting("ssl_ca_file", "ca.crt");
        for file in ["server.crt", "server.key", "ca.crt"] {
            builder = builder.file(file, std::fs::read(certificates.path(file)).unwrap());
        }
        Self::start(builder.hba("hostssl all by_cert 127.0.0.1/32 cert"), certificates).await
    }

    pub async fn plain() -> Self {
        Self::start(Cluster::builder(), Certificates::new()).await
    }

    async fn start(builder: Builder, certificates: Certificates) -> Self {
        let cluster = builder.hba(HBA).start().unwrap();
        let (admin, connection) = tokio_postgres::connect(&cluster.url("postgres", "postgres"), NoTls).await.unwrap();
        tokio::spawn(connection);
        admin.batch_execute(ROLES).await.unwrap();
        Self { cluster, certificates, admin: Arc::new(admin) }
    }

    pub fn upstream(&self, options: &str) -> Upstream {
        upstream(self.cluster.port(), &self.certificates.expand(options))
    }

    /// A relay with a certificate, which can read verifiers.
    pub async fn relay(&self, upstream_options: &str) -> Relay {
        let tls = self.certificates.tls("proxy", false);
        Relay::start("127.0.0.1:0", self.upstream(upstream_options), Some(tls), self.catalog()).await
    }

    pub fn catalog(&self) -> Catalog {
        Catalog(Some(self.admin.clone()))
    }

    /// What psql prints, on either stream.
    pub async fn psql(&self, relay: &Relay, options: &str, sql: &str) -> String {
        let output = self.psql_command(relay, options, sql).output().await.unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap().trim().to_owned()
    }

    pub fn psql_command(&self, relay: &Relay, options: &str, sql: &str) -> Command {
        let place = match &relay.address {
            ListenAddress::Tcp { host, port } => format!("host=localhost hostaddr={host} port={port}"),
            ListenAddress::Unix(path) => format!("host={} port=6543", path.parent().unwrap().display()),
        };
        let target = self.certificates.expand(&format!("{place} dbname=postgres password=secret {options}"));
        let mut command = Command::new(self.cluster.program("psql"));
        command.env_clear().env("HOME", self.certificates.path("")).args(["-XAtw", "-c", sql, &target]);
        command.kill_on_drop(true);
        command
    }
}

pub fn upstream(port: u16, options: &str) -> Upstream {
    let text = format!("host=127.0.0.1 port={port} user=postgres dbname=postgres {options}");
    Upstream::parse_with(&text, |_| None).unwrap()
}

/// Reads verifiers, or fails to if it has no connection.
pub struct Catalog(pub Option<Arc<Client>>);

impl Verifiers for Catalog {
    fn scram_verifier<'a>(
        &'a self,
        role: &'a str,
    ) -> Pin<Box<dyn Future<Output = Result<Option<String>, String>> + Send + 'a>> {
        Box::pin(async move {
            let client = self.0.as_ref().ok_or("permission denied for table pg_authid")?;
            let row = client.query_opt("SELECT rolpassword FROM pg_authid WHERE rolname = $1", &[&role]).await;
            Ok(row.unwrap().and_then(|row| row.get(0)))
        })
    }
}

pub struct Relay {
    pub address: ListenAddress,
    task: JoinHandle<()>,
}

struct Shared {
    upstream: Upstream,
    tls: Option<ServerTls>,
    catalog: Catalog,
    canceller: Mutex<Option<Canceller>>,
}

impl Relay {
    pub async fn start(address: &str, upstream: Upstream, tls: Option<ServerTls>, catalog: Catalog) -> Self {
        let listener = Listener::bind(&address.parse().unwrap()).await.unwrap();
        let address = listener.address().clone();
        let shared = Arc::new(Shared { upstream, tls, catalog, canceller: Mutex::default() });
        let task = tokio::spawn(async move {
            loop {
                tokio::spawn(serve(listener.accept().await.unwrap(), shared.clone()));
            }
        });
        Self { address, task }
    }

    /// A relay whose upstream is a socket that does not exist.
    pub async fn dead_end(certificates: &Certificates, tls: Option<ServerTls>) -> Self {
        Self::start("127.0.0.1:0", upstream(1, &certificates.expand("host=DIR")), tls, Catalog(None)).await
    }

    pub fn port(&self) -> u16 {
        let ListenAddress::Tcp { port, .. } = self.address else { panic!("not TCP") };
        port
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn serve(client: Socket, shared: Arc<Shared>) -> Result<(), Error> {
    match pglarder_wire::open_holding(client, shared.tls.as_ref()).await? {
        (Opening::Startup(startup), _) => {
            let mut session = startup.log_in(&shared.upstream, &shared.catalog).await?;
            *shared.canceller.lock().unwrap() = Some(session.canceller);
            session.client.write_all(&session.from_server).await?;
            session.server.write_all(&session.from_client).await?;
            tokio::io::copy_bidirectional(&mut session.client, &mut session.server).await?;
        }
        (Opening::Cancel(key), _held) => {
            let canceller = shared.canceller.lock().unwrap().clone();
            canceller.unwrap().cancel(&key).await?;
        }
        (Opening::Closed, _) => {}
    }
    Ok(())
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in {text:?}");
}
