//! What we put into a user's database: a publication, and event triggers where we may.

use pglarder_sql::quote_identifier;
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use crate::{Error, Obstacle, PUBLISHABLE, Server};

/// The comment on the publication and on the schema. It changes when a release needs other objects.
const FORMAT: &str = "pglarder objects, format 1";
const EVENTS: [&str; 3] = ["ddl_command_start", "ddl_command_end", "sql_drop"];
/// True where sessions may begin with `event_triggers` off.
pub(crate) const SILENCED: &str = "(current_setting('event_triggers', true) IS NOT DISTINCT FROM 'off' OR EXISTS (
    SELECT FROM pg_db_role_setting, unnest(setconfig) s WHERE s ~* '^event_triggers=(of|f|n|0)'
      AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))))";

/// The state of our objects in one database.
#[derive(Clone, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "independent facts")]
pub struct Objects {
    /// Whether it exists, and then whether it publishes what we need.
    publication: Option<bool>,
    schema: Option<Schema>,
    /// The event triggers are all there and enabled ALWAYS.
    installed: bool,
    /// They are, and no setting of the server, the database or a role switches them off.
    pub guarded: bool,
    may_guard: bool,
    may_create: bool,
    other_format: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Schema {
    Ours,
    /// An ordinary role could replace a function in it that everybody's DDL would then run.
    Foreign,
}

impl Objects {
    pub async fn inspect(client: &Client) -> Result<Self, Error> {
        let sql = format!(
            "
            SELECT p.pubinsert AND p.pubupdate AND p.pubdelete AND p.pubtruncate AND NOT p.pubviaroot AS sound,
                   obj_description(p.oid, 'pg_publication') AS publication_format,
                   obj_description(n.oid, 'pg_namespace') AS schema_format,
                   (SELECT rolsuper OR rolname = current_user FROM pg_roles WHERE oid = n.nspowner) AS trusted,
                   (SELECT count(DISTINCT evtevent) = 3 FROM pg_event_trigger e JOIN pg_proc f ON f.oid = e.evtfoid
                    WHERE f.pronamespace = n.oid AND f.proname = 'on_ddl' AND evtenabled = 'A' AND evttags IS NULL)
                   AS installed, {SILENCED} AS silenced,
                   EXISTS (SELECT FROM pg_event_trigger e JOIN pg_proc f ON f.oid = e.evtfoid
                           WHERE f.pronamespace = n.oid AND f.proname = 'on_ddl') AS triggered,
                   EXISTS (SELECT FROM pg_roles WHERE (rolsuper AND rolname = current_user)
                           OR (rolname = 'rds_superuser' AND pg_has_role(oid, 'USAGE'))) AS may_guard,
                   has_database_privilege(current_database(), 'CREATE') AS may_create
            FROM (SELECT) AS one
            LEFT JOIN pg_publication p ON p.pubname = 'pglarder'
            LEFT JOIN pg_namespace n ON n.nspname = 'pglarder'"
        );
        let row = client.query_typed_one(&sql, &[]).await?;
        let installed = row.try_get("installed")?;
        let formats: [Option<String>; 2] = [row.try_get("publication_format")?, row.try_get("schema_format")?];
        // A restore may have left the comments out.
        let labelled = formats[1].is_some() || row.try_get("triggered")?;
        let schema = row.try_get::<_, Option<bool>>("trusted")?;
        Ok(Self {
            publication: row.try_get("sound")?,
            schema: schema.map(|trusted| if trusted && labelled { Schema::Ours } else { Schema::Foreign }),
            installed,
            guarded: installed && !row.try_get::<_, bool>("silenced")?,
            may_guard: row.try_get("may_guard")?,
            may_create: row.try_get("may_create")?,
            other_format: formats
                .into_iter()
                .flatten()
                .find(|text| text.starts_with("pglarder objects") && text != FORMAT),
        })
    }

    /// The event triggers are there, but the setting `event_triggers` keeps them from firing.
    pub fn is_silenced(&self) -> bool {
        self.installed && !self.guarded
    }

    pub fn has_publication(&self) -> bool {
        self.publication == Some(true)
    }

    /// What keeps [`Self::install`] from ending with a usable publication.
    pub fn obstacle(&self, server: &Server) -> Option<Obstacle> {
        if let Some(format) = &self.other_format {
            let problem = format!("the database holds {format:?}, which this release does not know");
            return Some(Obstacle::new(problem, "upgrade pglarder"));
        }
        (self.publication.is_none() && !self.may_create).then(|| {
            let (role, database) = (quote_identifier(&server.role), quote_identifier(&server.database));
            let fix = format!("GRANT CREATE ON DATABASE {database} TO {role};");
            Obstacle::new(format!("role {role} may not create a publication"), fix)
        })
    }

    /// The statements that make or mend the publication.
    pub fn publication_statements(&self) -> Vec<String> {
        let options = "publish = 'insert, update, delete, truncate', publish_via_partition_root = false";
        match self.publication {
            Some(true) => Vec::new(),
            Some(false) => vec![format!("ALTER PUBLICATION pglarder SET ({options})")],
            None => vec![
                format!("CREATE PUBLICATION pglarder WITH ({options})"),
                format!("COMMENT ON PUBLICATION pglarder IS '{FORMAT}'"),
            ],
        }
    }

    /// The statements that make or mend the event triggers. None if they are there, or the role may not make them.
    pub fn guard_statements(&self) -> Vec<String> {
        if self.installed || !self.may_guard || self.schema == Some(Schema::Foreign) {
            return Vec::new();
        }
        let mut statements = match self.schema {
            Some(_) => vec!["DROP FUNCTION IF EXISTS pglarder.on_ddl() CASCADE".to_owned()],
            None => vec!["CREATE SCHEMA pglarder".to_owned(), format!("COMMENT ON SCHEMA pglarder IS '{FORMAT}'")],
        };
        statements.push(include_str!("guard.sql").trim_end().replace("{publishable}", PUBLISHABLE));
        statements.push("REVOKE ALL ON FUNCTION pglarder.on_ddl() FROM PUBLIC".to_owned());
        for event in EVENTS {
            statements
                .push(format!("CREATE EVENT TRIGGER pglarder_{event} ON {event} EXECUTE FUNCTION pglarder.on_ddl()"));
            statements.push(format!("ALTER EVENT TRIGGER pglarder_{event} ENABLE ALWAYS"));
        }
        statements
    }

    /// The statements that remove everything of ours.
    pub fn removal_statements(&self) -> Vec<String> {
        let mut statements = Vec::new();
        if self.publication.is_some() {
            statements.push("DROP PUBLICATION pglarder".to_owned());
        }
        if self.schema == Some(Schema::Ours) {
            statements.push("DROP FUNCTION IF EXISTS pglarder.on_ddl() CASCADE".to_owned());
            statements.push("DROP SCHEMA pglarder".to_owned());
        }
        statements
    }

    /// Makes what is missing, in one transaction, and says what is there then.
    pub async fn install(client: &Client, server: &Server) -> Result<Self, Error> {
        let objects = Self::inspect(client).await?;
        if let Some(obstacle) = objects.obstacle(server) {
            return Err(obstacle.into());
        }
        let statements = [objects.publication_statements(), objects.guard_statements()].concat();
        if statements.is_empty() {
            return Ok(objects);
        }
        let raced = [SqlState::UNIQUE_VIOLATION, SqlState::DUPLICATE_OBJECT, SqlState::DUPLICATE_SCHEMA];
        match client.batch_execute(&statements.join(";\n")).await {
            // Another proxy got there first.
            Err(error) if error.code().is_some_and(|code| raced.contains(code)) => {}
            result => result?,
        }
        Self::inspect(client).await
    }
}
