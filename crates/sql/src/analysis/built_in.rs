//! What we know of PostgreSQL's own functions and types.

pub(super) const INT8: u32 = 20;
pub(super) const INT2: u32 = 21;
pub(super) const INT4: u32 = 23;
pub(super) const TEXT: u32 = 25;
pub(super) const JSON: u32 = 114;
pub(super) const XML: u32 = 142;
pub(super) const FLOAT4: u32 = 700;
pub(super) const FLOAT8: u32 = 701;
pub(super) const BPCHAR: u32 = 1042;
pub(super) const VARCHAR: u32 = 1043;
pub(super) const TIME: u32 = 1083;
pub(super) const TIMETZ: u32 = 1266;
pub(super) const TSQUERY: u32 = 3615;
pub(super) const JSONB: u32 = 3802;

/// Names that a statement can need without spelling them. Loading them with the first one saves later round trips.
pub(super) const UNSPELT_NAMES: &str = "bit bool bpchar float4 float8 int2 int4 int8 interval numeric time timestamp timestamptz timetz \
    timezone value varbit varchar";

/// STABLE only because of a setting in the context, a type's output function, or a catalog that only DDL changes.
const VETTED: &str = "age anytextcat array_to_json array_to_string concat concat_ws convert convert_from convert_to \
    current_database current_user date date_add date_part date_subtract date_trunc enum_first \
    enum_last enum_range extract format generate_series get_current_ts_config getdatabaseencoding getpgusername \
    in_range interval_pl_timestamptz json_agg json_agg_strict json_agg_transfn json_build_array json_build_object \
    json_object_agg json_object_agg_strict json_object_agg_transfn json_object_agg_unique \
    json_object_agg_unique_strict json_to_record json_to_recordset json_to_tsvector jsonb_agg jsonb_agg_finalfn \
    jsonb_agg_strict jsonb_agg_transfn jsonb_build_array jsonb_build_object jsonb_object_agg jsonb_object_agg_finalfn \
    jsonb_object_agg_strict jsonb_object_agg_transfn jsonb_object_agg_unique jsonb_object_agg_unique_strict \
    jsonb_to_record jsonb_to_recordset jsonb_to_tsvector length make_timestamptz money numeric overlaps \
    pg_char_to_encoding pg_client_encoding pg_encoding_to_char phraseto_tsquery plainto_tsquery quote_literal \
    quote_nullable row_to_json session_user textanycat time timestamp timestamptz timestamptz_mi_interval \
    timestamptz_pl_interval timezone to_char to_date to_json to_jsonb to_number to_timestamp to_tsquery to_tsvector \
    ts_headline ts_match_tq ts_match_tt ts_parse ts_token_type websearch_to_tsquery xml xml_is_well_formed";

const CLOCK: &str = "now statement_timestamp timetz transaction_timestamp";

/// They read dates out of data, which may say `now`.
const POPULATE: &str = "json_populate_record json_populate_recordset jsonb_populate_record jsonb_populate_recordset";

const RUN_CODE: &str = "set_config ts_stat ts_rewrite query_to_xml query_to_xmlschema query_to_xml_and_xmlschema \
    cursor_to_xml cursor_to_xmlschema table_to_xml table_to_xml_and_xmlschema schema_to_xml \
    schema_to_xml_and_xmlschema database_to_xml database_to_xml_and_xmlschema pg_reload_conf";

const ORDER_BLIND: &str = "count min max sum avg bool_and bool_or every bit_and bit_or bit_xor";

fn listed(list: &str, name: &str) -> bool {
    list.split(' ').any(|entry| entry == name)
}

pub(super) fn is_vetted(name: &str) -> bool {
    // The comparisons of a date or timestamp with a timestamptz depend on TimeZone alone.
    let temporal = |name| matches!(name, "date" | "timestamp" | "timestamptz");
    let compares = matches!(
        name.split('_').collect::<Vec<_>>().as_slice(),
        &[left, "cmp" | "eq" | "ne" | "lt" | "le" | "gt" | "ge", right] if temporal(left) && temporal(right)
    );
    compares || listed(VETTED, name)
}

pub(super) fn reads_clock(name: &str, arguments: usize) -> bool {
    listed(CLOCK, name) || populates(name) || (name == "age" && arguments == 1)
}

/// It gives another time at each call, even within one statement.
pub(super) fn is_running_clock(name: &str) -> bool {
    matches!(name, "clock_timestamp" | "timeofday")
}

pub(super) fn populates(name: &str) -> bool {
    listed(POPULATE, name)
}

/// It changes a setting, or runs a query that we do not see.
pub(super) fn runs_code(name: &str) -> bool {
    listed(RUN_CODE, name)
}

/// An aggregate that gives one answer for any order of its rows, unless they are floats.
pub(super) fn is_order_blind(name: &str) -> bool {
    listed(ORDER_BLIND, name)
}

/// Its text form is looked up in a catalog. Text search objects are fine: only DDL changes them.
pub(super) fn is_catalog_reference(type_name: &str) -> bool {
    type_name == "aclitem" || (type_name.starts_with("reg") && !matches!(type_name, "regconfig" | "regdictionary"))
}

/// A type of the server's own whose values are read without a catalog or the clock. That leaves out the `reg*` types,
/// `aclitem`, `timetz`, the catalogs' row types, and the arrays of all these.
pub(super) fn is_self_contained(type_oid: u32) -> bool {
    let reference = matches!(
        type_oid,
        24 | 1008 | 1033 | 1034 | 2202..=2211 | 3734 | 3735 | 3769 | 3770 | 4089 | 4090 | 4096 | 4097 | 4191 | 4192
    );
    let row =
        matches!(type_oid, 71 | 75 | 81 | 83 | 210 | 270 | 272 | 273 | 1248 | 2842 | 2843 | 4066 | 6101 | 10_000..);
    !reference && !row && !matches!(type_oid, TIMETZ | 1270)
}

pub(super) fn is_system_column(name: &str) -> bool {
    matches!(name, "ctid" | "tableoid" | "xmin" | "xmax" | "cmin" | "cmax")
}

pub(super) fn is_temporary_schema(name: &str) -> bool {
    name == "pg_temp" || name.starts_with("pg_temp_")
}
