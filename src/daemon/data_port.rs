//! Control messages on the data port, which a router behind a NAT exchanges with its relay.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use socket2::{Domain, Socket};
use tokio::sync::mpsc::{self, Receiver};
use waypost_control::{Datagram, Input};
use waypost_datapath::{ControlPlane, Datapath};

use super::port::ControlPort;
use super::send_failures::SendFailures;
use super::udp;

/// Messages that may wait for the control task.
const MAX_RECEIVED: usize = 1024;

pub struct DataPort {
    sockets: Vec<Socket>,
    received: Receiver<(IpAddr, Vec<u8>)>,
    overflows: Arc<AtomicU64>,
    failures: SendFailures,
}

impl DataPort {
    /// Also lends the datapath the control port, from which a relay sends its data packets.
    pub fn join(datapath: &Datapath, control_port: &ControlPort, mark: u32) -> io::Result<Self> {
        let (sender, received) = mpsc::channel(MAX_RECEIVED);
        let overflows = Arc::<AtomicU64>::default();
        let dropped = Arc::clone(&overflows);
        datapath.attach(ControlPlane {
            sockets: control_port.clone_sockets()?,
            on_message: Box::new(move |from, datagram| match sender.try_reserve() {
                Ok(room) => room.send((from, datagram.to_vec())),
                Err(_) => _ = dropped.fetch_add(1, Relaxed),
            }),
        });
        let sockets = datapath.data_port().iter().map(Socket::try_clone);
        let port = Self {
            sockets: sockets.collect::<io::Result<_>>()?,
            received,
            overflows,
            failures: SendFailures::default(),
        };
        port.set_mark(mark)?;
        Ok(port)
    }

    pub fn set_mark(&self, mark: u32) -> io::Result<()> {
        (self.sockets.iter()).try_for_each(|socket| socket.set_mark(mark))
    }

    /// Cancel-safe.
    pub async fn receive(&mut self) -> Option<Input<'static>> {
        let (relay, bytes) = self.received.recv().await?;
        Some(Input::FromRelay { relay, bytes })
    }

    pub fn send(&mut self, datagram: Datagram) {
        let family = Domain::for_address(datagram.remote);
        let socket =
            (self.sockets.iter()).find(|socket| socket.domain().is_ok_and(|its| its == family));
        let sent = socket.ok_or(io::ErrorKind::AddrNotAvailable.into());
        match sent.and_then(|socket| udp::send(socket, datagram.local, [&datagram].into_iter())) {
            Ok(_) => self.failures.forget_overtaken_by(&datagram),
            Err(error) => self.failures.add(datagram, error),
        }
    }

    pub fn routes_changed(&mut self) {
        for datagram in self.failures.take_unroutable() {
            self.send(datagram);
        }
    }

    pub fn overflows(&self) -> u64 {
        self.overflows.load(Relaxed)
    }

    pub fn send_errors(&self) -> u64 {
        self.failures.count()
    }
}
