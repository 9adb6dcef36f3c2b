//! The homes' links: the moving host's cable, and the hosts of a crowd, which have no namespace.

use std::collections::HashMap;
use std::net::IpAddr;

use tun_rs::SyncDevice;

use super::frames::{Mac, Question, announcement};

pub const HOST_MAC: Mac = [2, 0, 0, 0, 0, 2];
/// The same at every home, as an anycast gateway has it.
pub const GATEWAY_MAC: Mac = [2, 0, 0, 0, 0, 1];

#[derive(Default)]
pub struct Access {
    /// The host's end, then each home's.
    pub devices: Vec<SyncDevice>,
    home: usize,
    old_home: Option<usize>,
    /// The home at which each host of a crowd is now.
    crowd: HashMap<IpAddr, usize>,
}

impl Access {
    pub fn attach(&mut self, home: usize, old_home: Option<usize>, address: IpAddr) {
        (self.home, self.old_home) = (home, old_home);
        let _ = self.devices[1 + home].send(&announcement(HOST_MAC, address));
    }

    pub fn place(&mut self, address: IpAddr, home: usize) {
        self.crowd.insert(address, home);
        let _ = self.devices[1 + home].send(&announcement(crowd_mac(address), address));
    }

    pub fn release_old_link(&mut self) {
        self.old_home = None;
    }

    /// Passes on what `end` has sent. While it has two links, the host hears both and uses the new.
    pub fn carry(&self, end: usize, buffer: &mut [u8]) {
        let other_end = match end.checked_sub(1) {
            None => self.devices.get(1 + self.home),
            Some(home) if home == self.home || Some(home) == self.old_home => self.devices.first(),
            Some(_) => None,
        };
        while let Ok(length) = self.devices[end].recv(buffer) {
            if let Some(question) = Question::parse(&buffer[..length])
                && self
                    .crowd
                    .get(&question.target)
                    .is_some_and(|home| 1 + home == end)
            {
                let _ = self.devices[end].send(&question.answer(crowd_mac(question.target)));
                continue;
            }
            // An interface that is down refuses the frame, as a real one would.
            let _ = other_end.map(|device| device.send(&buffer[..length]));
        }
    }
}

/// Locally administered, and made of the end of the address.
fn crowd_mac(address: IpAddr) -> Mac {
    let [a, b, c, d] = match address {
        IpAddr::V4(address) => address.octets(),
        IpAddr::V6(address) => (address.to_bits() as u32).to_be_bytes(),
    };
    [2, 1, a, b, c, d]
}
