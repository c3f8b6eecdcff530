//! A small database for the analysis to ask about.

use std::sync::Arc;

use pglarder_sql::catalog::{Attribute, Body, Function, Relation, RelationKind, Type, Volatility};
use pglarder_sql::{Fragment, Missing, Storage, Table};

const INT: u32 = 23;
const TEXT: u32 = 25;
const DATE: u32 = 1082;
const NUMERIC: u32 = 1700;

pub(crate) const TABLES: [(&str, &[(&str, u32)]); 2] = [
    ("customers", &[("id", INT), ("name", TEXT)]),
    ("orders", &[("id", INT), ("customer", INT), ("total", NUMERIC), ("day", DATE), ("note", TEXT)]),
];

/// The catalog keeps only what was asked for.
pub(crate) fn answer(asked: Missing) -> Fragment {
    let view = RelationKind::View("SELECT o.id, o.customer FROM public.orders o WHERE o.total > 100".into());
    let tables = (20_000..).zip(TABLES).map(|(oid, (name, columns))| relation(oid, name, columns, RelationKind::Table));
    let relations = tables.chain([relation(20_100, "big", &[("id", INT), ("customer", INT)], view)]).collect();
    let body = Body::Text("SELECT sum(total) FROM orders WHERE customer = $1".into());
    let functions = vec![
        Function { aggregate: true, ..built_in("count", Volatility::Immutable, &[], INT) },
        Function { aggregate: true, ..built_in("sum", Volatility::Immutable, &[NUMERIC], NUMERIC) },
        built_in("lower", Volatility::Immutable, &[TEXT], TEXT),
        built_in("current_setting", Volatility::Stable, &[TEXT], TEXT),
        built_in("now", Volatility::Stable, &[], DATE),
        built_in("random", Volatility::Volatile, &[], NUMERIC),
        Function {
            oid: 20_200,
            schema: "public".into(),
            user_code: true,
            body,
            ..built_in("spent", Volatility::Stable, &[INT], NUMERIC)
        },
    ];
    let types =
        [(INT, "int4", b'N', 4), (TEXT, "text", b'S', -1), (DATE, "date", b'D', 4), (NUMERIC, "numeric", b'N', -1)];
    Fragment { asked, relations, functions, types: types.map(base_type).into(), ..Fragment::default() }
}

fn relation(oid: u32, name: &str, columns: &[(&str, u32)], kind: RelationKind) -> Relation {
    let attribute = |(number, &(name, type_oid)): (i16, &(&str, u32))| Attribute {
        name: name.into(),
        number,
        type_oid,
        modifier: -1,
        collation: if type_oid == TEXT { 100 } else { 0 },
        deterministic: true,
        generated: false,
    };
    let table =
        Table { oid, schema: "public".into(), name: name.into(), storage: Storage::Keyed, key: vec!["id".into()] };
    Relation {
        table: Arc::new(table),
        kind,
        columns: (1..).zip(columns).map(attribute).collect(),
        descendants: Vec::new(),
        policies: Vec::new(),
        row_security: false,
        user_code: false,
        keys: vec![vec![1]],
        utf8: true,
    }
}

fn built_in(name: &str, volatility: Volatility, arguments: &[u32], result_type: u32) -> Function {
    Function {
        oid: 1,
        schema: "pg_catalog".into(),
        name: name.into(),
        volatility,
        aggregate: false,
        user_code: false,
        switches_context: false,
        support: Vec::new(),
        argument_names: Vec::new(),
        argument_types: arguments.to_vec(),
        result_type,
        defaults: None,
        search_path: None,
        body: Body::Hidden,
    }
}

fn base_type((oid, name, category, len): (u32, &str, u8, i16)) -> Type {
    Type {
        oid,
        schema: "pg_catalog".into(),
        name: name.into(),
        kind: b'b',
        category,
        len,
        modifier: -1,
        labels: Vec::new(),
        array: 0,
        parts: Vec::new(),
        checks: Vec::new(),
        default: None,
    }
}
