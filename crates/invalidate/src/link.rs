//! Opens a database's connections when they are needed, and again when they are lost.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pglarder_upstream::{Error, Objects, Obstacle, Server, Stream, service};
use tokio::sync::Mutex;
use tokio::time::sleep;
use tokio_postgres::Client;

use crate::coverage::Members;
use crate::cycle::Cycle;
use crate::feed::Feed;
use crate::{Cause, Database, Status, analyst, coverage, validity};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);
/// Without a stream nothing reports DDL, so verdicts are simply made anew this often. No result rests on them then.
const UNWATCHED_VERDICTS: Duration = Duration::from_secs(5);

pub(crate) async fn supervise(database: Arc<Database>) {
    let (mut retry, mut logged) = (FIRST_RETRY, None);
    loop {
        let open = database.until(|state| {
            state.linked = state.link_wanted && state.evictions == 0 && !state.closed;
            (state.linked || state.closed).then_some(state.linked)
        });
        if !open.await {
            return;
        }
        let failure = tokio::select! {
            Err(error) = link(&database) => Some(error.to_string()),
            () = database.until(|state| (state.evictions > 0 || state.closed).then_some(())) => None,
            () = unused(&database) => None,
        };
        database.freshness().lapse();
        if let Some(follower) = database.shared.follower.get() {
            follower.lost(&database);
        }
        database.reset_with(Cause::Stream, |state| {
            if matches!(state.status, Status::Streaming { .. } | Status::Watching(_)) {
                (retry, logged) = (FIRST_RETRY, None);
            }
            (state.linked, state.server) = (false, None);
            state.status = failure.clone().map_or(Status::Idle, Status::Down);
            if failure.is_none() {
                (state.link_wanted, state.stream_wanted) = (false, None);
            }
        });
        if let Some(error) = failure {
            if logged.as_ref() != Some(&error) {
                tracing::warn!(database = ?database.name(), "relaying everything: {}", error.replace(['\n', '\r'], " "));
            }
            logged = Some(error);
            sleep(retry).await;
            retry = (retry * 2).min(LAST_RETRY);
        }
    }
}

async fn unused(database: &Database) {
    loop {
        let left =
            database.shared.options().release_after.saturating_sub(database.freshness().unused_for(Instant::now()));
        if left.is_zero() {
            return;
        }
        sleep(left.min(Duration::from_secs(10))).await;
    }
}

async fn link(database: &Arc<Database>) -> Result<Infallible, Error> {
    let client = service::connect(&database.shared.upstream, database.name()).await?;
    let server = Arc::new(Server::inspect(&client).await?);
    if let Some(obstacle) = server.unsupported() {
        return Err(obstacle.into());
    }
    database.update(|state| {
        state.server = Some(Arc::clone(&server));
        if state.stream_wanted.is_none() {
            state.status = Status::Idle;
        }
    });
    let client = Mutex::new(client);
    tokio::select! {
        ended = analyst::run(database, &client) => ended,
        ended = validity::run(database) => ended,
        ended = follow(database, &client, &server) => ended,
    }
}

/// Follows the database's changes as closely as the server allows, from when a cacheable read first needs it.
async fn follow(database: &Arc<Database>, work: &Mutex<Client>, server: &Server) -> Result<Infallible, Error> {
    while tokio::time::timeout(UNWATCHED_VERDICTS, database.until(|state| state.stream_wanted)).await.is_err() {
        database.reset(Cause::Catalog);
    }
    loop {
        let prepared = prepare(database, &*work.lock().await).await;
        match prepared {
            Ok((server, objects)) => return stream(database, work, &server, &objects).await,
            Err(Error::Obstacle(obstacle)) if !database.shared.options().validity.is_empty() => {
                watch(database, work, server, &obstacle).await?;
            }
            Err(error) => return Err(error),
        }
    }
}

/// Runs the cycle without a stream, for its watch on the catalog, until the obstacle is gone.
async fn watch(
    database: &Arc<Database>,
    work: &Mutex<Client>,
    server: &Server,
    obstacle: &Obstacle,
) -> Result<(), Error> {
    let client = service::connect(&database.shared.upstream, database.name()).await?;
    let mut cycle = Cycle::new(database, client, server, false).await?;
    database.reset_with(Cause::Stream, |state| state.status = Status::Watching(obstacle.to_string()));
    tracing::warn!(database = ?database.name(), "caching only the tables with validity periods: {obstacle}");
    let cleared = async {
        loop {
            sleep(UNWATCHED_VERDICTS).await;
            let prepared = prepare(database, &*work.lock().await).await;
            if !matches!(prepared, Err(Error::Obstacle(_))) {
                break;
            }
        }
    };
    let (feed, members) = (Feed::silent(), Members::default());
    tokio::select! {
        Err(error) = cycle.run(&feed, &members) => return Err(error),
        () = cleared => {}
    }
    database.freshness().lapse();
    database.reset_with(Cause::Stream, |state| state.status = Status::Starting);
    Ok(())
}

async fn stream(
    database: &Arc<Database>,
    work: &Mutex<Client>,
    server: &Server,
    objects: &Objects,
) -> Result<Infallible, Error> {
    let upstream = &database.shared.upstream;
    let client = service::connect(upstream, database.name()).await?;
    let silenced = database.update(|state| {
        state.silenced = state.silencers > 0;
        state.silenced
    });
    let guarded = objects.guarded && !silenced;
    // Before the slot is made, so that tampering with our objects from then on is noticed.
    let mut cycle = Cycle::new(database, client, server, guarded).await?;
    // An upgrade of the server, or DDL that nothing guarded, may have left a table whose updates now fail.
    cycle.withdraw_unfit().await?;
    database.update(|state| state.status = Status::Starting);
    let stream = Stream::start(upstream, server).await?;
    cycle.expect_slot(stream.slot()).await?;
    database.reset_with(Cause::Stream, |state| state.status = Status::Streaming { guarded });
    tracing::info!(database = ?database.name(), event_triggers = guarded, "the change stream is running");

    let (feed, members) = (Feed::default(), Members::default());
    let switched = database.until(|state| if silenced { state.silencers == 0 } else { state.silenced }.then_some(()));
    tokio::select! {
        () = switched, if objects.guarded => {
            Err(Error::Stream("restarting it, as a session that sets event_triggers has come or gone".into()))
        }
        ended = feed.pump(stream, database.freshness()) => ended,
        ended = cycle.run(&feed, &members) => ended,
        ended = coverage::run(database, work, server, &members) => ended,
    }
}

async fn prepare(database: &Database, client: &Client) -> Result<(Server, Objects), Error> {
    let server = Server::inspect(client).await?;
    if let Some(obstacle) = server.obstacles().first() {
        return Err(obstacle.clone().into());
    }
    let objects = if database.shared.options().create_objects {
        Objects::install(client, &server).await?
    } else {
        Objects::inspect(client).await?
    };
    match objects.obstacle(&server) {
        Some(obstacle) => Err(obstacle.into()),
        None if objects.has_publication() => Ok((server, objects)),
        None => Err(Obstacle::new("the publication is missing or has been altered", "pglarder setup").into()),
    }
}
