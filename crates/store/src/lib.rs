//! Cached results, their fills and their parameter indexes.
