//! One configuration of the datapath, with the devices and sockets that it needs.

use std::sync::{Arc, OnceLock};

use socket2::Socket;
use waypost_wire::InstanceId;

use super::nat::ControlPlane;
use super::offload::OffloadSwitch;
use super::sockets::{self, SourcePorts};
use super::tun::Tun;
use crate::forward::Policy;
use crate::{Error, Offloads, Settings, Uplink};

/// The least MTU of a TUN device. Packets too big for a path have to reach us, since the kernel
/// knows neither the right figure for the ICMP error nor, for a tenant, where to send it.
const MIN_TUN_MTU: usize = 1500;

pub struct Resources {
    pub policy: Policy,
    /// In the order of the policy's devices.
    pub tuns: Vec<Arc<Tun>>,
    pub source_ports: Arc<SourcePorts>,
    pub control_plane: Arc<OnceLock<ControlPlane>>,
    pub gso: OffloadSwitch,
    pub tcp_merge: OffloadSwitch,
    pub udp_merge: OffloadSwitch,
    /// What was wanted and also passed its probe.
    probed: Offloads,
}

impl Resources {
    /// Keeps what it can of `old`, and changes none of that unless it succeeds. `listeners` has
    /// the data port's sockets of each thread.
    pub fn new(
        settings: Settings,
        uplinks: Vec<Uplink>,
        listeners: &[Vec<Socket>],
        old: Option<&Self>,
    ) -> Result<Self, Error> {
        let policy = Policy::new(settings, uplinks, old.map_or(0, Self::next_generation));
        let settings = &policy.settings;
        let tuns = settings.devices.iter().map(|device| {
            let kept = old.and_then(|old| old.tun_named(&device.name));
            kept.cloned().map_or_else(
                || Tun::create(&device.name, listeners.len()).map(Arc::new),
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
        for listener in listeners.iter().flatten() {
            probed.gro &= sockets::set_gro(listener, settings.offloads.gro);
        }
        let control_plane = old.map_or_else(Arc::default, |old| Arc::clone(&old.control_plane));
        Ok(Self::assemble(
            policy,
            tuns,
            source_ports,
            control_plane,
            probed,
        ))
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
            Arc::clone(&self.control_plane),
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
        control_plane: Arc<OnceLock<ControlPlane>>,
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
            control_plane,
            gso: OffloadSwitch::new("gso", probed.gso),
            tcp_merge: OffloadSwitch::new("tcp-merge", probed.tcp_merge),
            udp_merge: OffloadSwitch::new("udp-merge", probed.udp_merge),
            probed,
        }
    }

    fn next_generation(&self) -> u8 {
        self.policy.generation.wrapping_add(1)
    }
}
