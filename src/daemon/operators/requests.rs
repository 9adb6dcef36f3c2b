//! Answers one request on the control socket.
//!
//! A table is copied a page at a time, and the next page is asked for only when the reader has
//! taken the last. So neither a huge table nor a slow reader costs the control task time or memory.

use std::io;

use serde::Serialize;
use tokio::sync::broadcast::error::RecvError;
use waypost_control::{Command, Cursor, MappingRow, Page, Router};
use waypost_time::Moment;
use waypost_wire::{Eid, EidPrefix};

use super::handle::DaemonHandle;
use crate::daemon::driver::Daemon;
use crate::daemon::events::MonitorEvent;
use crate::daemon::status::DaemonView;
use crate::ipc::{Connection, Request};

const MAPPINGS_A_PAGE: usize = 500;
const ITR: &str = "itr, pitr or rtr";
const ETR: &str = "etr";
const RELAY: &str = "rtr, as a NAT relay";
const MAP_SERVER: &str = "map-server";

/// The outer error is the connection's, and the inner one is for the client to read.
type RequestOutcome = io::Result<Result<(), String>>;

struct Session {
    client: Connection,
    control: DaemonHandle,
}

pub async fn answer(mut client: Connection, control: DaemonHandle) -> io::Result<()> {
    let request = client.request().await?;
    let mut session = Session { client, control };
    let outcome = match request {
        Ok(request) => session.answer(request).await?,
        Err(reason) => Err(reason),
    };
    session.client.finish(outcome).await
}

impl Session {
    async fn answer(&mut self, request: Request) -> RequestOutcome {
        match request {
            Request::Status => self.rows(|daemon| [daemon.status()]).await,
            Request::Counters => self.rows(|daemon| [daemon.counters()]).await,
            Request::Locators => self.rows(|daemon| daemon.router.locators(daemon.now)).await,
            Request::MapCache(Some(eid)) => {
                self.rows(move |daemon| longest_match(daemon, eid)).await
            }
            Request::MapCache(None) => self.map_cache().await,
            Request::Database => self.pages(ETR, Router::database).await,
            Request::DynamicEids => self.pages(ETR, Router::dynamic_eids).await,
            Request::Away => self.pages(ETR, Router::away).await,
            Request::Subscriptions => self.pages(ITR, Router::subscriptions).await,
            Request::Sites => self.pages(MAP_SERVER, Router::sites).await,
            Request::Subscribers => self.pages(MAP_SERVER, Router::subscribers).await,
            Request::Nat => self.rows(|daemon| daemon.router.nat()).await,
            Request::Bindings => self.pages(RELAY, Router::bindings).await,
            Request::Monitor => self.monitor().await,
            Request::Subscribe(prefix) => self.command(Command::Subscribe(prefix)).await,
            Request::Unsubscribe(prefix) => self.command(Command::Unsubscribe(prefix)).await,
            Request::Clear(prefix) => self.command(Command::Clear(prefix)).await,
            Request::Restart => self.control.restart().await,
            Request::Reload => self.control.reload().await,
        }
    }

    async fn rows<Rows>(
        &mut self,
        read: impl FnOnce(&DaemonView) -> Rows + Send + 'static,
    ) -> RequestOutcome
    where
        Rows: IntoIterator<Item: Serialize> + Send + 'static,
    {
        let rows = self.control.ask(|daemon| read(&daemon.view())).await?;
        self.client.send(rows).await.map(Ok)
    }

    async fn pages<Row: Serialize + Send + 'static>(
        &mut self,
        role: &str,
        read: fn(&Router, Cursor, Moment) -> Option<Page<Row>>,
    ) -> RequestOutcome {
        let mut next = Some(Cursor::default());
        while let Some(from) = next {
            let page = self.control.ask(move |daemon| {
                let view = daemon.view();
                read(view.router, from, view.now)
            });
            let Some(page) = page.await? else {
                return Ok(Err(lacks(role)));
            };
            next = page.next;
            self.client.send(page.rows).await?;
        }
        Ok(Ok(()))
    }

    async fn map_cache(&mut self) -> RequestOutcome {
        let mut next = None;
        loop {
            let rows;
            (rows, next) = self
                .control
                .ask(move |daemon| mappings_from(&daemon.view(), next))
                .await?;
            self.client.send(rows).await?;
            if next.is_none() {
                return Ok(Ok(()));
            }
        }
    }

    async fn command(&mut self, command: Command) -> RequestOutcome {
        let obeyed = self
            .control
            .ask(move |daemon| daemon.command(command))
            .await?;
        Ok(obeyed.then_some(()).ok_or_else(|| lacks(ITR)))
    }

    async fn monitor(&mut self) -> RequestOutcome {
        let mut events = self.control.ask(Daemon::monitor).await?;
        let mut event = MonitorEvent::Monitoring.now();
        loop {
            self.client.send([event]).await?;
            event = tokio::select! {
                event = events.recv() => match event {
                    Ok(event) => event,
                    Err(RecvError::Lagged(events)) => MonitorEvent::Missed { events }.now(),
                    Err(RecvError::Closed) => return Ok(Err("the daemon has stopped".into())),
                },
                () = self.client.closed() => return Ok(Ok(())),
            };
        }
    }
}

fn lacks(role: &str) -> String {
    format!("that needs the role {role}, which this daemon does not have")
}

fn longest_match(daemon: &DaemonView, eid: Eid) -> Option<MappingRow> {
    let mappings = daemon.router.snapshot().mappings;
    let (prefix, mapping) = mappings.longest_match(eid)?;
    Some(daemon.mapping_row(prefix, mapping))
}

/// One page, and where the next starts.
fn mappings_from(
    daemon: &DaemonView,
    start: Option<EidPrefix>,
) -> (Vec<MappingRow>, Option<EidPrefix>) {
    let mappings = daemon.router.snapshot().mappings;
    let start = start.or_else(|| mappings.iter().next().map(|(first, _)| first));
    let mut rest = start
        .into_iter()
        .flat_map(|start| mappings.iter_from(start));
    let page = rest.by_ref().take(MAPPINGS_A_PAGE);
    let rows = page
        .map(|(prefix, mapping)| daemon.mapping_row(prefix, mapping))
        .collect();
    (rows, rest.next().map(|(prefix, _)| prefix))
}
