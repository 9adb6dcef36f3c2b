//! Packets built by etherparse, which shares no code with splitting and merging.

use std::net::IpAddr;

use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, TcpHeader, TcpOptionElement,
};

use crate::packet::ip::Ip;
use crate::packet::virtio::VirtioHeader;

/// The headers of a flow's next packet.
#[derive(Clone, Debug)]
pub struct Flow {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub source_port: u16,
    pub ttl: u8,
    pub traffic_class: u8,
    pub id: u16,
    pub dont_fragment: bool,
    /// `None` for UDP.
    pub tcp: Option<TcpHeader>,
}

impl Flow {
    pub fn udp(source: &str, destination: &str) -> Self {
        Self {
            source: source.parse().expect("an address"),
            destination: destination.parse().expect("an address"),
            source_port: 40_000,
            ttl: 64,
            traffic_class: 0,
            id: 0xfffe,
            dont_fragment: true,
            tcp: None,
        }
    }

    pub fn tcp(source: &str, destination: &str) -> Self {
        let mut tcp = TcpHeader {
            ack: true,
            ..TcpHeader::new(0, 80, u32::MAX - 50, 500)
        };
        tcp.set_options(&[TcpOptionElement::Timestamp(1, 2)])
            .expect("room for one option");
        Self {
            tcp: Some(tcp),
            ..Self::udp(source, destination)
        }
    }

    pub fn packet(&self, payload: &[u8]) -> Vec<u8> {
        let (builder, mut packet) = (PacketBuilder::ip(self.ip_headers()), Vec::new());
        match &self.tcp {
            Some(tcp) => builder
                .tcp_header(TcpHeader {
                    source_port: self.source_port,
                    ..tcp.clone()
                })
                .write(&mut packet, payload),
            None => builder
                .udp(self.source_port, 53)
                .write(&mut packet, payload),
        }
        .expect("a payload that fits");
        packet
    }

    /// `payload` as a host without offloads sends it, `size` bytes a packet.
    pub fn packets(&self, payload: &[u8], size: usize) -> Vec<Vec<u8>> {
        let packet = |(index, chunk)| {
            let mut flow = Self {
                id: self.id.wrapping_add(index as u16),
                ..self.clone()
            };
            if let Some(tcp) = &mut flow.tcp {
                let last = (index + 1) * size >= payload.len();
                tcp.sequence_number = tcp.sequence_number.wrapping_add((index * size) as u32);
                (tcp.cwr, tcp.psh, tcp.fin) =
                    (tcp.cwr && index == 0, tcp.psh && last, tcp.fin && last);
            }
            flow.packet(chunk)
        };
        payload.chunks(size).enumerate().map(packet).collect()
    }

    /// The same as a TUN device with offloads gives it, virtio header included.
    pub fn burst(&self, payload: &[u8], size: usize) -> Vec<u8> {
        let mut packet = self.packet(payload);
        let ip = Ip::parse(&packet).expect("an IP packet");
        let (gso_type, checksum_offset) = match (&self.tcp, self.source) {
            (None, _) => (VirtioHeader::GSO_UDP, 6),
            (_, IpAddr::V4(_)) => (VirtioHeader::GSO_TCP_V4, 16),
            (_, IpAddr::V6(_)) => (VirtioHeader::GSO_TCP_V6, 16),
        };
        let partial = ip.pseudo_header(&packet).to_be_bytes();
        packet[ip.transport + checksum_offset..][..2].copy_from_slice(&partial);
        let virtio = VirtioHeader {
            flags: VirtioHeader::NEEDS_CHECKSUM,
            gso_type: if payload.len() > size {
                gso_type
            } else {
                VirtioHeader::GSO_NONE
            },
            header_length: 0,
            segment_size: size as u16,
            checksum_start: ip.transport as u16,
            checksum_offset: checksum_offset as u16,
        };
        [&virtio.to_bytes(), packet.as_slice()].concat()
    }

    fn ip_headers(&self) -> IpHeaders {
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let header = Ipv4Header {
                    dscp: (self.traffic_class >> 2).try_into().expect("six bits"),
                    ecn: (self.traffic_class & 3).try_into().expect("two bits"),
                    identification: self.id,
                    dont_fragment: self.dont_fragment,
                    time_to_live: self.ttl,
                    protocol: IpNumber::UDP,
                    source: source.octets(),
                    destination: destination.octets(),
                    ..Ipv4Header::default()
                };
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let header = Ipv6Header {
                    traffic_class: self.traffic_class,
                    flow_label: 0xabcde.try_into().expect("twenty bits"),
                    hop_limit: self.ttl,
                    source: source.octets(),
                    destination: destination.octets(),
                    ..Ipv6Header::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("a flow has one address family"),
        }
    }
}
