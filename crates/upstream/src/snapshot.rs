//! Which transactions a moment in the database sees, and how far the log had got by then.

use tokio_postgres::types::PgLsn;
use tokio_postgres::{Client, Statement};

use crate::server::synchronous_standby;
use crate::{Error, Obstacle, Server};

/// A position in the write-ahead log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lsn(pub u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot {
    /// The first transaction that had not ended, after all that had.
    horizon: u64,
    /// Those below the horizon that were still open, in order.
    open: Vec<u64>,
}

impl Snapshot {
    fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split(':').skip(1);
        let horizon = parts.next()?.parse().ok()?;
        let open = parts.next()?.split_terminator(',').map(|id| id.parse().ok()).collect::<Option<_>>()?;
        Some(Self { horizon, open })
    }

    /// The stream's ids are 32 bits wide, and always within half their range of the horizon.
    pub fn widen(&self, id: u32) -> u64 {
        let [a, b, c, d, ..] = self.horizon.to_le_bytes();
        let offset = id.wrapping_sub(u32::from_le_bytes([a, b, c, d])).cast_signed();
        self.horizon.saturating_add_signed(offset.into())
    }

    pub fn sees(&self, id: u32) -> bool {
        self.has_ended(self.widen(id))
    }

    fn has_ended(&self, id: u64) -> bool {
        id < self.horizon && self.open.binary_search(&id).is_err()
    }

    /// The transactions that ended, one way or the other, between an earlier snapshot and this one.
    pub fn ended_since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = u64> + 'a {
        earlier.open.iter().copied().chain(earlier.horizon..self.horizon).filter(|id| self.has_ended(*id))
    }
}

/// What a cycle starts from.
#[derive(Clone, Debug)]
pub struct Moment {
    pub snapshot: Snapshot,
    /// Every commit that the snapshot sees lies before this.
    pub position: Lsn,
    /// Changes when the server reloads its settings.
    pub configuration: std::time::SystemTime,
    /// Set when a stream would be a synchronous standby.
    pub obstacle: Option<Obstacle>,
}

/// The prepared query that reads a [`Moment`].
pub struct Clock {
    statement: Statement,
    block_size: u64,
    segment_size: u64,
}

impl Clock {
    pub async fn prepare(client: &Client, server: &Server) -> Result<Self, Error> {
        let sql = "SELECT pg_current_snapshot()::text, \
                   CASE WHEN pg_is_in_recovery() THEN '0/0' ELSE pg_current_wal_insert_lsn() END, pg_conf_load_time(), \
                   current_setting('synchronous_standby_names')";
        let statement = client.prepare(sql).await?;
        Ok(Self { statement, block_size: server.block_size, segment_size: server.segment_size })
    }

    pub async fn read(&self, client: &Client) -> Result<Moment, Error> {
        let row = client.query_one(&self.statement, &[]).await?;
        Ok(Moment {
            snapshot: Snapshot::parse(row.try_get(0)?).ok_or_else(|| Error::Stream("unreadable snapshot".into()))?,
            position: last_record_end(row.try_get::<_, PgLsn>(1)?.into(), self.block_size, self.segment_size),
            configuration: row.try_get(2)?,
            obstacle: synchronous_standby(row.try_get(3)?),
        })
    }
}

/// When the last record fills its page, the insert position lies past the next page's header, where the stream will
/// not get until something else is written.
fn last_record_end(insert: u64, block_size: u64, segment_size: u64) -> Lsn {
    const PAGE_HEADER: u64 = 24;
    const SEGMENT_HEADER: u64 = 40;
    Lsn(match (insert.checked_rem(segment_size), insert.checked_rem(block_size)) {
        (Some(SEGMENT_HEADER), _) => insert - SEGMENT_HEADER,
        (_, Some(PAGE_HEADER)) => insert - PAGE_HEADER,
        _ => insert,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sees_only_what_had_ended_also_across_wraparound() {
        let base = 1_u64 << 32;
        let snapshot = Snapshot::parse(&format!("{}:{}:{},{}", base - 2, base + 6, base - 2, base + 4)).unwrap();
        for (id, seen) in
            [(u32::MAX - 5, true), (u32::MAX - 1, false), (u32::MAX, true), (3, true), (4, false), (6, false)]
        {
            assert_eq!(snapshot.sees(id), seen, "{id}");
        }
    }

    #[test]
    fn lists_what_ended_between_two_snapshots() {
        let (earlier, later) = (Snapshot::parse("5:9:5,7").unwrap(), Snapshot::parse("7:12:7,10").unwrap());
        assert_eq!(later.ended_since(&earlier).collect::<Vec<_>>(), [5, 9, 11]);
        assert_eq!(later.ended_since(&later).count(), 0);
    }

    #[test]
    fn steps_back_over_a_page_header() {
        let (block, segment) = (8192, 1 << 24);
        for (insert, end) in
            [(block + 24, block), (segment + 40, segment), (block + 40, block + 40), (block + 32, block + 32)]
        {
            assert_eq!(last_record_end(insert, block, segment), Lsn(end));
        }
    }
}
