//! Service connections, the catalog, the publication and the change stream.

pub mod catalog;
mod change;
mod error;
mod objects;
mod pgoutput;
pub mod publication;
mod server;
pub mod service;
mod snapshot;
mod stream;
pub mod survey;
mod watch;

pub use change::{Cell, Change, Relation, Side, Transaction};
pub use error::Error;
pub use objects::Objects;
pub use pgoutput::Decoder;
pub use server::{IDENTITY, Obstacle, Server};
pub use snapshot::{Clock, Lsn, Moment, Snapshot};
#[cfg(fuzzing)]
pub use stream::fuzzing;
pub use stream::{Event, Stream};
pub use watch::{Fingerprint, Watch};

/// True of a `pg_class c` that can be published without making its updates fail. From version 18 they also fail when
/// the replica identity holds a generated column.
pub const PUBLISHABLE: &str = "c.relkind = 'r' AND c.relpersistence = 'p' AND c.oid >= 16384
    AND (c.relreplident = 'f' OR EXISTS (
        SELECT FROM pg_index i WHERE i.indrelid = c.oid AND i.indisvalid AND i.indislive AND i.indimmediate
          AND CASE c.relreplident WHEN 'd' THEN i.indisprimary WHEN 'i' THEN i.indisreplident END))
    AND (current_setting('server_version_num')::int < 180000 OR NOT EXISTS (
        SELECT FROM pg_attribute g WHERE g.attrelid = c.oid AND g.attgenerated <> '' AND NOT g.attisdropped
          AND (c.relreplident = 'f' OR EXISTS (
              SELECT FROM pg_index i WHERE i.indrelid = c.oid AND g.attnum = ANY (i.indkey)
                AND CASE c.relreplident WHEN 'd' THEN i.indisprimary ELSE i.indisreplident END))))";
