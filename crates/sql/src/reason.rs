//! Why a statement is relayed and not cached.

macro_rules! reasons {
    ($($variant:ident $label:literal $text:literal,)*) => {
        /// Every reason for not caching. It feeds `EXPLAIN CACHE`, the metrics and the manual.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum Reason {
            $(#[doc = $text] $variant,)*
        }

        impl Reason {
            /// All reasons, in the order of their discriminants.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The metric label.
            pub fn label(self) -> &'static str {
                match self {
                    $(Self::$variant => $label,)*
                }
            }

            /// The explanation for people.
            pub fn text(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

reasons! {
    NotSelect "not_select" "it is not a plain read",
    MultipleStatements "multiple_statements" "the message holds several statements",
    TooComplex "too_complex" "it is past the limits of the analysis",
    Syntax "syntax" "the analysis does not understand it",
    Encoding "encoding" "its text cannot be read safely in the client's encoding",
    NoTable "no_table" "it reads no table",
    UnknownName "unknown_name" "a name in it could not be resolved",
    Locking "locking" "it locks rows",
    Function "function" "a function, operator or cast in it may give another answer next time",
    Clock "clock" "it depends on the clock",
    Setting "setting" "it reads a setting that cannot be part of the key",
    SystemData "system_data" "it reads a system catalog, a system column or a sequence",
    Temporary "temporary" "it may name a temporary object",
    NotStreamed "not_streamed" "it reads an unlogged or foreign table",
    NoIdentity "no_identity" "it reads a table without a usable replica identity",
    NotPublished "not_published" "a table that it reads is not in the change stream yet",
    Unchecked "unchecked" "the validity check of a table that it reads has not finished",
    NoStream "no_stream" "the change stream is not running",
    Analysing "analysing" "its analysis has not finished",
    Behind "behind" "the cache could not prove itself fresh in time",
    Isolation "isolation" "its transaction is REPEATABLE READ or SERIALIZABLE",
    Transaction "transaction" "its transaction has written or failed",
    Context "context" "the session's settings are not known",
    Pipeline "pipeline" "it is pipelined behind work that may change its answer",
    Protocol "protocol" "its statement or portal has to exist on the server",
    Disabled "disabled" "`pglarder.cache` is off",
    Excluded "excluded" "a configured rule excludes its database, role or table",
    Mismatch "mismatch" "self-checking found a wrong result for its template",
}

/// A [`Reason`], with the table, function or construct that caused it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    /// Never holds a literal or a parameter's value. May be empty.
    pub detail: String,
}

impl Refusal {
    pub fn new(reason: Reason, detail: impl Into<String>) -> Self {
        Self { reason, detail: detail.into() }
    }
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self::new(reason, "")
    }
}

impl std::fmt::Display for Refusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.reason.text())?;
        if self.detail.is_empty() { Ok(()) } else { write!(f, " ({})", self.detail) }
    }
}
