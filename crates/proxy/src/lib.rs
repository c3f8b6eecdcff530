//! The session state machine and its driver.
//!
//! A session takes bytes from both sides and gives bytes to both, with no sockets and no clock of its own. The driver
//! moves those bytes, and waits for whatever the session asks it to.

mod api;
mod driver;
mod outbox;
mod predictor;
mod proxy;
mod session;

pub use api::{
    ColumnType, Console, Failure, Last, Observer, Outcome, Refresher, Reply, Request, Rows, Settings, Source,
    Verification,
};
pub use predictor::{PathRule, Prediction, Predictor};
pub use proxy::Proxy;
