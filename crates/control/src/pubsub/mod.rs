//! Both ends of a subscription (RFC 9437), and what they agree on beyond the RFC's letter.
//! `docs/reference/extensions.md` gives the reasons.
//!
//! - A subscription's *scope* is the wider of the requested prefix and the record that answers it.
//! - A *transfer* sends a scope that is too large for one Map-Notify in several.
//! - An *excluded prefix* is a part of the scope that the subscription does not serve, because it
//!   is delegated to another Map-Server or the subscriber has *carved it out* by unsubscribing.
//! - A *refresh* is a Map-Request that renews a subscription. A *resync* also asks for every
//!   mapping in the scope again.
//! - A *reset* asks a Map-Server to drop all subscriptions that an xTR had before it started.

mod nonce_policy;
pub(crate) mod publisher;
mod signals;
pub(crate) mod subscriber;

pub(crate) use nonce_policy::{MAX_STEP, NoncePolicy, REQUEST_LIFETIME, follows, nonce_policy};
pub(crate) use signals::{Cached, everything, is_send_map_request};
