//! For those who keep copies of a database's rows.

use pglarder_upstream::{Snapshot, Transaction};

use crate::Database;

/// Called by the cycle, which it must not hold up.
pub trait Follower: Send + Sync {
    /// One cycle's transactions, in commit order: all that its snapshot sees and no earlier cycle had. It comes before
    /// the cycle invalidates or publishes anything, and also when there are none. Only tables that a template has been
    /// admitted for are certain to be complete in it.
    fn batch(&self, database: &Database, snapshot: &Snapshot, transactions: &[Transaction]);

    /// The stream has ended, so changes are lost from here to the next batch.
    fn lost(&self, database: &Database);
}
