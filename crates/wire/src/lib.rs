//! Frames, start-up, TLS and authentication of the PostgreSQL protocol.
