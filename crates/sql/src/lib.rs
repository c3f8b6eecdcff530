//! The lexer, templates and the analysis of what a statement depends on.
