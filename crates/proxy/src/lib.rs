//! The session state machine and its driver.
