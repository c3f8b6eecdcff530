//! The statements that the demo shows. Where each answer came from is the proxy's word, never a guess from its timing.

use std::time::Instant;

use tokio_postgres::{Client, SimpleQueryMessage};

use crate::commands::say;
use crate::error::Error;

const QUERY: &str = "SELECT sum(o.quantity * p.price) FROM orders o JOIN products p ON p.id = o.product_id
    WHERE p.category = 'tea'";
const ORDER_TEA: &str = "INSERT INTO orders (product_id, quantity) VALUES (1, 10)";
const ORDER_COFFEE: &str = "INSERT INTO orders (product_id, quantity) VALUES (2, 10)";
/// On a busy machine the proxy may be unable to prove itself fresh in time, and relay a read.
const ATTEMPTS: usize = 10;

struct Read {
    answer: String,
    is_hit: bool,
}

pub(super) async fn run(client: &Client) -> Result<(), Error> {
    // It starts the change stream, so that the first timing is the query's own.
    let verdict = first_value(client, &format!("EXPLAIN CACHE {QUERY}")).await?;
    say!("\nWhat has tea sold for?\n\n    {QUERY}\n\nEXPLAIN CACHE says: {verdict}\n");

    let first = read(client, "Ask").await?;
    let again = read_until_hit(client).await?;
    write(client, "Order some tea", ORDER_TEA).await?;
    let fresh = read(client, "Ask after the write").await?;
    if again.answer != first.answer || fresh.answer == first.answer {
        return Err(Error::Failed("the proxy gave a wrong answer".into()));
    }
    write(client, "Order some coffee", ORDER_COFFEE).await?;
    if read(client, "Ask once more").await?.is_hit {
        say!("\nThe order for tea dropped the stored answer. The one for coffee could not change it, so it stayed.");
    }
    Ok(())
}

async fn read_until_hit(client: &Client) -> Result<Read, Error> {
    for _ in 0..ATTEMPTS {
        let again = read(client, "Ask again").await?;
        if again.is_hit {
            return Ok(again);
        }
    }
    Err(Error::Failed("the query was never answered from the cache".into()))
}

async fn read(client: &Client, step: &str) -> Result<Read, Error> {
    let (answer, took) = timed(client, QUERY).await?;
    let outcome = first_value(client, "SHOW CACHE LAST").await?;
    say!("  {step:<20} {outcome:<7} {took:>8.2} ms   {answer}");
    Ok(Read { answer, is_hit: outcome == "hit" })
}

async fn write(client: &Client, step: &str, sql: &str) -> Result<(), Error> {
    let (_, took) = timed(client, sql).await?;
    say!("  {step:<20} {:<7} {took:>8.2} ms   {sql}", "write");
    Ok(())
}

/// With the time in milliseconds.
async fn timed(client: &Client, sql: &str) -> Result<(String, f64), Error> {
    let began = Instant::now();
    let value = first_value(client, sql).await?;
    Ok((value, began.elapsed().as_secs_f64() * 1000.0))
}

async fn first_value(client: &Client, sql: &str) -> Result<String, Error> {
    let value = client.simple_query(sql).await?.iter().find_map(|message| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?.map(str::to_owned),
        _ => None,
    });
    Ok(value.unwrap_or_default())
}
