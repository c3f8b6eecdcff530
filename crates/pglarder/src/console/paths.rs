//! `SHOW CACHE PATHS`.

use pglarder_proxy::ColumnType::Text;
use pglarder_proxy::Rows;

use super::Columns;

pub(super) const COLUMNS: Columns = &[("path", Text)];

pub(super) fn run() -> Rows {
    Rows::new()
}
