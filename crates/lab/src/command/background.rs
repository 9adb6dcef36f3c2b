//! The process that keeps a testbed up, and the socket on which it takes requests.
//!
//! The socket is abstract, so it vanishes with the process. Such a socket has no permissions,
//! so each end checks that the other belongs to the same user.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::{geteuid, gettid};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use waypost_testbed::{Context, Result, bail};

use super::output::print;
use crate::measure::Series;
use crate::network::{Experiment, Network};
use crate::report::Report;
use crate::sandbox;
use crate::scenario::{Count, Mode};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Deserialize, Serialize)]
pub enum Request {
    Nodes,
    Enter(String),
    Move,
    Down,
}

#[derive(Deserialize, Serialize)]
pub enum Answer {
    Text {
        text: String,
        success: bool,
    },
    /// The namespaces are paths under `/proc`.
    Node {
        users: PathBuf,
        mounts: PathBuf,
        network: PathBuf,
        control_socket: PathBuf,
    },
    Refused(String),
}

pub fn serve_until_down(scenario: &Path, mode: Option<Mode>, name: &str) -> Result {
    let mut scenario = crate::scenario::load(scenario)?;
    scenario.moves[0].repetitions = Count(1);
    scenario.moves[0].pause.get_or_insert_default();
    let mode = mode.unwrap_or(scenario.modes[0]);
    if scenario.moves[0].kind.is_crowd() {
        bail!("a crowd cannot be driven by hand; use `waypost lab run`");
    }
    let listener = match UnixListener::bind_addr(&address(name)?) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            bail!("a testbed named {name} is already up; take it down, or give this one a --name")
        }
        outcome => outcome?,
    };
    sandbox::gain_privilege()?;
    let experiment = Experiment {
        scenario: &scenario,
        step: &scenario.moves[0],
        mode,
        seed: scenario.seed.0 as u64,
        verbose: false,
        capture: false,
    };
    let last_client = sandbox::with_testbed(|bed| {
        let mut network = Network::build(bed, experiment)?;
        print(&nodes(&network))?;
        serve(&listener, &mut network)
    })?;
    // The name is free by the time `down` returns.
    drop(listener);
    send(
        &last_client,
        &Answer::Text {
            text: String::new(),
            success: true,
        },
    )
}

/// Asks the process that keeps the testbed `name` up.
pub fn ask(name: &str, request: &Request) -> Result<Answer> {
    let Ok(stream) = UnixStream::connect_addr(&address(name)?) else {
        bail!("no testbed named {name} is up; start one with `waypost lab up`");
    };
    check_peer(&stream)?;
    send(&stream, request)?;
    match receive(&stream).context("the testbed did not answer")? {
        Answer::Refused(why) => bail!("{why}"),
        answer => Ok(answer),
    }
}

/// Returns the client that asked for the end.
fn serve(listener: &UnixListener, network: &mut Network) -> Result<UnixStream> {
    loop {
        // Unread events would pile up until a daemon dropped some. One that the user has stopped
        // is no reason to take the rest down; the next move reports it.
        for router in &mut network.routers {
            let _ = router.cache.catch_up(router.host_address);
        }
        if poll(
            &mut [PollFd::new(listener.as_fd(), PollFlags::POLLIN)],
            500u16,
        )
        .unwrap_or(0)
            == 0
        {
            continue;
        }
        let (client, _) = listener.accept()?;
        client.set_read_timeout(Some(REQUEST_TIMEOUT))?;
        let answer = match check_peer(&client).and_then(|()| receive(&client)) {
            Ok(Request::Down) => return Ok(client),
            Ok(Request::Nodes) => Ok(Answer::Text {
                text: nodes(network),
                success: true,
            }),
            Ok(Request::Enter(node)) => locate(network, &node),
            Ok(Request::Move) => make_move(network),
            Err(error) => Err(error),
        };
        // The client may have been interrupted.
        let _ = send(
            &client,
            &answer.unwrap_or_else(|error| Answer::Refused(error.to_string())),
        );
    }
}

fn nodes(network: &Network) -> String {
    let lines = network
        .nodes()
        .map(|(node, address)| format!("{:12}{address}\n", node.name()));
    format!("{:12}Address\n{}", "Node", lines.collect::<String>())
}

fn locate(network: &Network, name: &str) -> Result<Answer> {
    let Some((node, _)) = network.nodes().find(|(node, _)| node.name() == name) else {
        bail!("there is no node named {name}\n{}", nodes(network));
    };
    // This thread, unlike the process, sees the testbed's private files.
    let thread = PathBuf::from(format!("/proc/{}", gettid()));
    Ok(Answer::Node {
        users: thread.join("ns/user"),
        mounts: thread.join("ns/mnt"),
        network: thread.join(format!("fd/{}", node.namespace().as_raw_fd())),
        control_socket: node.control_socket(),
    })
}

fn make_move(network: &mut Network) -> Result<Answer> {
    let series = Series::measure(network, 1, || {})?;
    let report = Report::new(network.experiment.scenario, vec![series]);
    Ok(Answer::Text {
        text: format!("{report}{}\n", network.whereabouts()),
        success: report.all_converged(),
    })
}

fn address(name: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("waypost-lab/{}/{name}", geteuid()))
}

fn check_peer(stream: &UnixStream) -> Result {
    if getsockopt(stream, PeerCredentials)?.uid() != geteuid().as_raw() {
        bail!("the testbed belongs to another user");
    }
    Ok(())
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> Result {
    Ok(stream.write_all((serde_json::to_string(message)? + "\n").as_bytes())?)
}

fn receive<T: DeserializeOwned>(stream: &UnixStream) -> Result<T> {
    let mut line = String::new();
    BufReader::new(stream).read_line(&mut line)?;
    Ok(serde_json::from_str(&line)?)
}
