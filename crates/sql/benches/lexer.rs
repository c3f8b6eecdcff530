//! The scan that every simple query pays, hit or not: `cargo bench --package pglarder-sql --bench lexer`.

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use pglarder_sql::{Dialect, Encoding, Scanner};

const DIALECT: Dialect = Dialect { standard_strings: true, encoding: Encoding::Utf8 };

const POINT: &str = "SELECT name, price, stock FROM product WHERE id = 4711;";
const JOIN: &str = "SELECT p.name, p.price, c.name, count(r.id), avg(r.stars) FROM product p \
    JOIN category c ON c.id = p.category_id LEFT JOIN review r ON r.product_id = p.id \
    WHERE p.id = 4711 GROUP BY p.id, c.id;";
const GENERATED: &str = r#"SELECT "shop_product"."id", "shop_product"."name", "shop_product"."price"
    FROM "shop_product" WHERE ("shop_product"."name" = 'baker''s dozen' AND "shop_product"."stock" > $1)
    LIMIT 21 /* controller='catalogue', trace='5f0c1d9a7be24c6d8e3a' */"#;
const WRITE: &str = "UPDATE product SET stock = stock - 1 WHERE id = 4711;";

fn scan(criterion: &mut Criterion) {
    let ids: Vec<_> = (0..1000).map(|id: u32| id.to_string()).collect();
    let list = format!("SELECT name FROM product WHERE id IN ({})", ids.join(", "));
    let mut group = criterion.benchmark_group("scan");
    for (name, sql) in [("point", POINT), ("join", JOIN), ("generated", GENERATED), ("write", WRITE), ("list", &list)] {
        let mut scanner = Scanner::default();
        assert!(scanner.scan(sql.as_bytes(), DIALECT).is_ok(), "{name} would time an error");
        group.throughput(Throughput::Bytes(sql.len() as u64));
        group.bench_function(name, |bencher| bencher.iter(|| scanner.scan(black_box(sql.as_bytes()), DIALECT)));
    }
    group.finish();
}

criterion_group!(benches, scan);
criterion_main!(benches);
