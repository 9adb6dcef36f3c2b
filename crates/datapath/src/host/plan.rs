//! One configuration of the datapath, with the devices and sockets that it needs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use waypost_wire::InstanceId;

use super::sockets::{self, SourcePorts};
use super::tun::Tun;
use super::worker::Station;
use crate::forward::Policy;
use crate::{Error, Offloads, Settings, Uplink};

/// The least MTU of a TUN device. Packets too big for a path have to reach us, since the kernel
/// knows neither the right figure for the ICMP error nor, for a tenant, where to send it.
const MIN_TUN_MTU: usize = 1500;

pub struct Plan {
    pub policy: Policy,
    /// In the order of the policy's devices.
    pub tuns: Vec<Arc<Tun>>,
    pub source_ports: Arc<SourcePorts>,
    pub gso: Fallback,
    pub tcp_merge: Fallback,
    pub udp_merge: Fallback,
    /// What was wanted and also passed its probe.
    probed: Offloads,
}

/// An offload that the kernel may yet refuse. Each new plan tries it again.
pub struct Fallback {
    name: &'static str,
    on: AtomicBool,
}

impl Plan {
    /// Keeps what it can of `old`, and changes none of that unless it succeeds.
    pub fn new(
        settings: Settings,
        uplinks: Vec<Uplink>,
        stations: &[Station],
        old: Option<&Self>,
    ) -> Result<Self, Error> {
        let policy = Policy::new(settings, uplinks, old.map_or(0, Self::next_generation));
        let settings = &policy.settings;
        let tuns = settings.devices.iter().map(|device| {
            let kept = old.and_then(|old| old.tun_named(&device.name));
            kept.cloned().map_or_else(
                || Tun::create(&device.name, stations.len()).map(Arc::new),
                Ok,
            )
        });
        let tuns: Vec<_> = tuns.collect::<Result<_, _>>()?;
        let source_ports = match old.filter(|old| old.source_ports.suits(settings)) {
            Some(old) => Arc::clone(&old.source_ports),
            None => Arc::new(SourcePorts::open(settings)?),
        };

        let mut probed = settings.offloads;
        tuns.iter().for_each(|tun| tun.negotiate(&mut probed));
        probed.gso &= !settings.zero_checksum && sockets::supports(libc::UDP_SEGMENT);
        for listener in stations.iter().flat_map(|station| &station.listeners) {
            probed.gro &= sockets::set_gro(listener, settings.offloads.gro);
        }
        Ok(Self::assemble(policy, tuns, source_ports, probed))
    }

    pub fn with_uplinks(&self, uplinks: Vec<Uplink>) -> Self {
        let policy = Policy::new(
            self.policy.settings.clone(),
            uplinks,
            self.next_generation(),
        );
        Self::assemble(
            policy,
            self.tuns.clone(),
            Arc::clone(&self.source_ports),
            self.probed,
        )
    }

    pub fn tun(&self, instance: InstanceId) -> Option<&Tun> {
        self.policy.device(instance).map(|index| &*self.tuns[index])
    }

    pub fn tun_named(&self, name: &str) -> Option<&Arc<Tun>> {
        self.tuns.iter().find(|tun| tun.name == name)
    }

    pub fn offloads(&self) -> Offloads {
        Offloads {
            gso: self.gso.is_on(),
            tcp_merge: self.tcp_merge.is_on(),
            udp_merge: self.udp_merge.is_on(),
            ..self.probed
        }
    }

    fn assemble(
        policy: Policy,
        tuns: Vec<Arc<Tun>>,
        source_ports: Arc<SourcePorts>,
        probed: Offloads,
    ) -> Self {
        if let Some(mtu) = (0..policy.uplinks.len())
            .map(|uplink| policy.uplink_mtu(uplink))
            .max()
        {
            tuns.iter()
                .for_each(|tun| tun.set_mtu(mtu.max(MIN_TUN_MTU) as u16));
        }
        Self {
            policy,
            tuns,
            source_ports,
            gso: Fallback::new("gso", probed.gso),
            tcp_merge: Fallback::new("tcp-merge", probed.tcp_merge),
            udp_merge: Fallback::new("udp-merge", probed.udp_merge),
            probed,
        }
    }

    fn next_generation(&self) -> u8 {
        self.policy.generation.wrapping_add(1)
    }
}

impl Fallback {
    pub fn new(name: &'static str, on: bool) -> Self {
        Self {
            name,
            on: AtomicBool::new(on),
        }
    }

    pub fn is_on(&self) -> bool {
        self.on.load(Relaxed)
    }

    /// For when the kernel refused a batch but took its packets one by one.
    pub fn give_up(&self, error: &std::io::Error) {
        if self.on.swap(false, Relaxed) {
            tracing::warn!(offload = self.name, %error, "the kernel refused an offload; going on without it");
        }
    }
}

impl Offloads {
    /// What this kernel has, as far as can be told without privilege.
    pub fn probe() -> Self {
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let mut numbers = release
            .split(['.', '-'])
            .map(|part| part.parse::<u32>().ok());
        let tun_udp = (numbers.next().flatten(), numbers.next().flatten()) >= (Some(6), Some(2));
        Self {
            uso: tun_udp,
            udp_merge: tun_udp,
            gso: sockets::supports(libc::UDP_SEGMENT),
            gro: sockets::supports(libc::UDP_GRO),
            ..Self::all(true)
        }
    }
}
