//! Frames, start-up, TLS and authentication of the PostgreSQL protocol.
//!
//! A client's connection goes from [`Listener::accept`] through [`open`] and [`Startup::log_in`] to a pair of
//! sockets, on which the caller relays raw [`frame`]s. Relayed bytes are never decoded and encoded again.

mod channel;
pub mod compose;
mod error;
pub mod frame;
mod listener;
mod login;
mod opening;
mod socket;
mod startup;
mod tls;
mod upstream;

#[cfg(fuzzing)]
pub use channel::fuzzing;
pub use error::Error;
pub use listener::{ListenAddress, Listener};
pub use login::{LoggedIn, Verifiers};
pub use opening::{Opening, open, open_holding};
pub use socket::Socket;
pub use startup::Startup;
pub use tls::ServerTls;
pub use upstream::{Canceller, Upstream};
