//! Replay protection: what the Map-Server remembers of earlier messages, across restarts too.

mod register_nonces;
mod request_nonces;
mod stored_map;
mod used_requests;

pub(super) use register_nonces::RegisterNonces;
pub(super) use request_nonces::RequestNonces;
pub(super) use stored_map::StoredMap;
pub(super) use used_requests::UsedRequests;
