//! What follows from an ITR's settings.

use std::net::IpAddr;
use std::time::Duration;

use crate::pubsub::{self, NoncePolicy};
use crate::{ItrSettings, Resolver};

const SHORTEST_RETRY: Duration = Duration::from_millis(100);

impl ItrSettings {
    pub(super) fn nonce_policy(&self) -> &'static dyn NoncePolicy {
        pubsub::nonce_policy(self.single_nonce)
    }

    pub(super) fn resolver(&self, address: IpAddr) -> Option<&Resolver> {
        self.resolvers.iter().find(|known| known.address == address)
    }

    pub(super) fn subscribes(&self) -> bool {
        self.resolvers.iter().any(Resolver::subscribes)
    }

    pub(super) fn retry_interval(&self) -> Duration {
        self.request_interval.max(SHORTEST_RETRY)
    }
}
