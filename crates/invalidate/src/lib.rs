//! The invalidation cycle and its polling queries.
