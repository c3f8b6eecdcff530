//! Random queries get PostgreSQL's answer while writers work on and past the proxy.
//!
//! Each writer has its own shop, so it knows when its rows stand still. Everybody also reads the others' shops,
//! which makes their fills race with the owner's writes.

use std::thread;

use pglarder_tests::frames::{self, Value};
use pglarder_tests::{Client, Lab, Reply, wait_until};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

const SHOPS: u32 = 4;
/// The last shop is written past the proxy.
const OUTSIDE: u32 = SHOPS - 1;
const KEYS: u32 = 3;

const SCHEMA: &str = "
    CREATE TABLE buyer (shop int, id int, name text, tier int, PRIMARY KEY (shop, id));
    CREATE TABLE sale (shop int, id int, buyer int, total int, PRIMARY KEY (shop, id),
                       FOREIGN KEY (shop, buyer) REFERENCES buyer ON DELETE CASCADE);
    ALTER TABLE sale REPLICA IDENTITY FULL;
    CREATE TABLE tally (shop int PRIMARY KEY, changes int);
    INSERT INTO tally SELECT generate_series(0, 9), 0;
    CREATE FUNCTION count_change() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN UPDATE tally SET changes = changes + 1 WHERE shop = coalesce(new.shop, old.shop); RETURN NULL; END';
    CREATE TRIGGER counted AFTER INSERT OR DELETE ON sale FOR EACH ROW EXECUTE FUNCTION count_change();
    CREATE FUNCTION promote(int, int) RETURNS void LANGUAGE plpgsql AS
        'BEGIN UPDATE buyer SET tier = (tier + 1) % 3 WHERE shop = $1 AND id = $2; END';
    CREATE VIEW spending AS SELECT shop, buyer, sum(total) AS spent FROM sale GROUP BY 1, 2";

/// `$1` is the shop and `$2` a small number.
const QUERIES: &[&str] = &[
    "SELECT name, tier FROM buyer WHERE shop = $1 AND id = $2",
    "SELECT id FROM buyer WHERE shop = $1 AND tier >= $2 ORDER BY id",
    "SELECT id, total FROM sale WHERE shop = $1 AND (buyer = $2 OR total IS NULL) ORDER BY id",
    "SELECT id FROM sale WHERE shop = $1 ORDER BY total DESC, id LIMIT $2",
    "SELECT changes + $2 FROM tally WHERE shop = $1",
    "SELECT spent FROM spending WHERE shop = $1 AND buyer = $2",
    "SELECT s.id, name FROM sale s JOIN buyer b ON b.shop = s.shop AND b.id = buyer
     WHERE s.shop = $1 AND tier = $2 ORDER BY 1",
    "SELECT b.id, count(s.id) FROM buyer b LEFT JOIN sale s ON s.shop = b.shop AND buyer = b.id AND total > $2
     WHERE b.shop = $1 GROUP BY 1 ORDER BY 1",
    "SELECT id FROM buyer b WHERE shop = $1
     AND NOT EXISTS (SELECT FROM sale WHERE shop = b.shop AND buyer = b.id AND total = $2) ORDER BY 1",
    "SELECT id FROM buyer WHERE shop = $1 EXCEPT SELECT buyer FROM sale WHERE shop = $1 AND id <> $2 ORDER BY 1",
    "WITH ranked AS (SELECT id, rank() OVER (ORDER BY total) FROM sale WHERE shop = $1)
     SELECT rank FROM ranked WHERE id = $2",
];

/// `$3` is another small number.
const WRITES: &[&str] = &[
    "INSERT INTO buyer VALUES ($1, $2, 'n$3', $3) ON CONFLICT (shop, id) DO UPDATE SET name = excluded.name",
    "INSERT INTO buyer VALUES ($1, $2, NULL, $3) ON CONFLICT DO NOTHING",
    "INSERT INTO sale SELECT shop, $2, id, $3 FROM buyer WHERE shop = $1 AND id = $3 ON CONFLICT DO NOTHING",
    "INSERT INTO sale SELECT shop, $2, id, NULL FROM buyer WHERE shop = $1 LIMIT 1 ON CONFLICT DO NOTHING",
    "UPDATE sale SET total = $3 WHERE shop = $1 AND id = $2",
    "UPDATE buyer SET tier = $3 WHERE shop = $1 AND id >= $2",
    "DELETE FROM buyer WHERE shop = $1 AND id = $2",
    "WITH gone AS (DELETE FROM sale WHERE shop = $1 AND id = $2 RETURNING id) SELECT count(*) FROM gone",
    "SELECT promote($1, $2)",
];

fn fill_in(sql: &str, values: &[u32]) -> String {
    (1..).zip(values).fold(sql.into(), |sql, (number, value)| sql.replace(&format!("${number}"), &value.to_string()))
}

/// The same read in each protocol.
fn requests(sql: &str, shop: u32, key: u32) -> [Vec<u8>; 2] {
    let [first, second] = [shop, key].map(|number| number.to_string());
    let extended = frames::extended(sql, &[Value::Text(&first), Value::Text(&second)]);
    [frames::query(fill_in(sql, &[shop, key])), [extended, frames::sync()].concat()]
}

fn random_read(random: &mut StdRng, shop: u32) -> Vec<u8> {
    let both = requests(QUERIES.choose(random).unwrap(), shop, random.random_range(0..KEYS));
    both.choose(random).unwrap().clone()
}

fn read(client: &mut Client, request: &[u8]) -> Reply {
    let reply = client.exchange(&[request.into()]);
    assert_eq!(reply.error(), None, "{}", request.escape_ascii());
    reply
}

fn write(random: &mut StdRng, client: &mut Client, shop: u32) {
    let values = [shop, random.random_range(0..KEYS), random.random_range(0..KEYS)];
    let sql = fill_in(WRITES.choose(random).unwrap(), &values);
    match random.random_range(0..6) {
        0 => drop(client.run(&format!("BEGIN; SET LOCAL synchronous_commit = off; {sql}; COMMIT"))),
        1 => ["BEGIN", &sql, "COMMIT"].iter().for_each(|sql| drop(client.run(sql))),
        2 => ["BEGIN", &sql, "ROLLBACK"].iter().for_each(|sql| drop(client.run(sql))),
        3 => assert_eq!(client.extended(&sql, &[]).error(), None),
        _ => drop(client.run(&sql)),
    }
}

fn keep_shop(lab: &Lab, shop: u32, seed: u64) {
    let random = &mut StdRng::seed_from_u64(seed * u64::from(SHOPS) + u64::from(shop));
    let (mut clients, mut direct) = ([lab.client("app"), lab.client("app")], lab.direct("app"));
    for _ in 0..40 {
        let watched: Vec<_> = (0..4).map(|_| random_read(random, shop)).collect();
        for request in &watched {
            let other = random.random_range(0..SHOPS);
            read(&mut clients[0], request);
            read(&mut clients[1], &random_read(random, other));
        }
        if shop == OUTSIDE {
            write(random, &mut direct, shop);
            continue;
        }
        let writer = random.random_range(0..2);
        write(random, &mut clients[writer], shop);
        // The proxy is asked first, to leave it no time.
        let replies: Vec<_> = watched.iter().map(|sent| read(&mut clients[random.random_range(0..2)], sent)).collect();
        for (request, reply) in watched.iter().zip(replies) {
            assert_eq!(reply, read(&mut direct, request), "seed {seed}: {}", request.escape_ascii());
        }
    }
}

#[test]
fn random_queries_see_every_write() {
    let lab = Lab::start();
    let (mut client, mut direct) = (lab.client("app"), lab.direct("app"));
    client.run(SCHEMA);
    client.until_hit("SELECT count(*) FROM buyer, sale, tally", "0");
    let instances = QUERIES.iter().flat_map(|sql| (0..SHOPS * KEYS).map(move |n| requests(sql, n / KEYS, n % KEYS)));
    let all: Vec<_> = instances.flatten().collect();
    let hits = || lab.proxy().metric("pglarder_requests_total{outcome=\"hit\"}");
    let mut hits_among_writes = 0.0;
    for seed in super::seeds(0..4) {
        let (lab, before) = (&lab, hits());
        thread::scope(|scope| (0..SHOPS).for_each(|shop| drop(scope.spawn(move || keep_shop(lab, shop, seed)))));
        hits_among_writes += hits() - before;
        let expected: Vec<_> = all.iter().map(|request| read(&mut direct, request)).collect();
        wait_until("every read is a hit with PostgreSQL's answer", || {
            let (replies, misses): (Vec<_>, _) =
                lab.judge().count(|| all.iter().map(|request| read(&mut client, request)).collect());
            misses == 0 && replies == expected
        });
    }
    assert!(hits_among_writes >= 500.0, "{hits_among_writes} hits prove little");
}
