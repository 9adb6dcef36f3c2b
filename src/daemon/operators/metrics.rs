//! Prometheus metrics, and the little of HTTP that a scrape needs.

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::Histogram;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::{Registry, Unit};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use waypost_control::NatRow;
use waypost_datapath::Traffic;
use waypost_linux::kernel_path;

use super::handle::DaemonHandle;
use crate::ipc::{Counters, Status};

const MAX_REQUEST_BYTES: u64 = 8 << 10;
/// For the whole exchange.
const TIMEOUT: Duration = Duration::from_secs(5);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn answer(mut stream: TcpStream, control: DaemonHandle) -> io::Result<()> {
    let exchange = async {
        let request = request_line(&mut stream).await?;
        let mut words = request.split([' ', '?']);
        let (status, kind, body) = match (words.next(), words.next()) {
            (Some("GET"), Some("/metrics")) => {
                let (status, counters, time_to_apply) = control
                    .ask(|daemon| {
                        let view = daemon.view();
                        (
                            view.status(),
                            view.counters(),
                            view.events.time_to_apply.clone(),
                        )
                    })
                    .await?;
                (
                    "200 OK",
                    OPEN_METRICS,
                    render(status, counters, time_to_apply)?,
                )
            }
            _ => ("404 Not Found", "text/plain", "try GET /metrics\n".into()),
        };
        let length = body.len();
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n{body}"
        );
        stream.write_all(response.as_bytes()).await
    };
    timeout(TIMEOUT, exchange).await?
}

/// Reads the headers too, since closing a socket with unread data would reset it.
async fn request_line(stream: &mut TcpStream) -> io::Result<String> {
    let mut lines = BufReader::new(stream.take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines
        .next_line()
        .await?
        .is_some_and(|header| !header.is_empty())
    {}
    Ok(request)
}

fn render(status: Status, counters: Counters, time_to_apply: Histogram) -> io::Result<String> {
    let mut registry = Registry::with_prefix("waypost");
    registry.register(
        "build",
        "The daemon's version",
        Info::new(vec![("version", status.version)]),
    );
    let by_tun = Traffic::ALL
        .iter()
        .map(|traffic| (traffic.name(), traffic.meaning()));
    let by_kernel = kernel_path::Traffic::default()
        .named()
        .map(|(name, meaning, _)| (name, meaning));
    for (name, meaning) in by_tun.chain(by_kernel) {
        let count = counters.traffic.get(name).copied().unwrap_or(0);
        registry.register(name.replace('-', "_"), meaning, ConstCounter::new(count));
    }
    for (name, help, label, counts) in [
        ("drops", "Data packets dropped", "reason", counters.drops),
        (
            "rejected",
            "Control messages not acted on",
            "reason",
            counters.rejected,
        ),
        (
            "control",
            "Control messages, and the daemon's own events",
            "event",
            counters.control,
        ),
    ] {
        registry.register(name, help, labelled(label, counts));
    }
    let (sizes, kernel) = (status.sizes, status.kernel_path.as_ref());
    let silent = status
        .map_resolvers
        .iter()
        .filter(|resolver| resolver.state == "silent");
    for (name, help, value) in [
        (
            "map_cache_entries",
            "Entries in the map-cache",
            sizes.map_cache,
        ),
        (
            "subscriptions",
            "Subscriptions of this router",
            sizes.subscriptions,
        ),
        (
            "pending_requests",
            "Map-Requests that await an answer",
            sizes.pending_requests,
        ),
        (
            "registrations",
            "Registrations at this Map-Server",
            sizes.registrations,
        ),
        (
            "subscribers",
            "Subscriptions at this Map-Server",
            sizes.subscribers,
        ),
        (
            "kernel_path_running",
            "Whether the kernel path is running",
            kernel.is_some_and(|path| path.error.is_none()).into(),
        ),
        (
            "kernel_routes",
            "Routes of the kernel path",
            kernel.map_or(0, |path| path.routes),
        ),
        (
            "kernel_admissions",
            "Pairs of sender and host that the kernel decapsulates for",
            kernel.map_or(0, |path| path.admissions),
        ),
        ("nat_bindings", "Bindings at this relay", sizes.bindings),
        (
            "rlocs_behind_nat",
            "Local RLOCs that are behind a NAT",
            status
                .nat
                .iter()
                .filter(|row| row.state == "behind-nat")
                .count(),
        ),
        ("rlocs", "Local RLOCs that can be used", status.rlocs.len()),
        (
            "silent_map_resolvers",
            "Map-Resolvers that do not answer",
            silent.count(),
        ),
        (
            "reload_refused",
            "Whether the last reload was refused",
            status.reload_error.is_some().into(),
        ),
        (
            "uptime_seconds",
            "Time since the start",
            status.uptime_seconds as usize,
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value as i64));
    }
    let help = "Each local RLOC's NAT, public address and relay";
    registry.register("nat_state", help, nat_states(&status.nat));
    let help = "From reading a publication to forwarding by it";
    registry.register_with_unit("publication_apply", help, Unit::Seconds, time_to_apply);
    let mut text = String::new();
    encode(&mut text, &registry).map_err(io::Error::other)?;
    Ok(text)
}

fn nat_states(rows: &[NatRow]) -> Family<[(&'static str, String); 4], Gauge> {
    let family = Family::<_, Gauge>::default();
    let text = |address: Option<IpAddr>| address.map(|it| it.to_string()).unwrap_or_default();
    for row in rows {
        let labels = [
            ("rloc", row.rloc.to_string()),
            ("state", row.state.clone()),
            ("public_address", text(row.public_address)),
            ("relay", text(row.relay)),
        ];
        family.get_or_create(&labels).set(1);
    }
    family
}

fn labelled(
    label: &'static str,
    counts: BTreeMap<String, u64>,
) -> Family<[(&'static str, String); 1], Counter> {
    let family = Family::<_, Counter>::default();
    for (name, count) in counts {
        family.get_or_create(&[(label, name)]).inc_by(count);
    }
    family
}
