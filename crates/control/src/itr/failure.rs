//! Why the ITR has no subscription where it wanted one.

use waypost_wire::{Action, EidPrefix, Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    PolicyDenied,
    Authentication,
    PlainReply,
    Unauthenticated,
    NoKey,
}

impl Failure {
    /// What a Map-Reply with these records means as the answer to a subscription request.
    pub fn of_reply(records: &[(EidPrefix, &Record)]) -> Self {
        match records {
            [(_, record)] if record.locators.is_empty() => match record.action {
                Action::PolicyDenied => Self::PolicyDenied,
                Action::AuthFailure => Self::Authentication,
                _ => Self::PlainReply,
            },
            _ => Self::PlainReply,
        }
    }

    pub fn reason(self) -> &'static str {
        match self {
            Self::PolicyDenied => {
                "refused by policy: no [[subscriber]] admits these RLOCs, IDs and prefix, or the subscription is locked"
            }
            Self::Authentication => {
                "refused: the Map-Server has no key for this subscriber, or the one-time key was reused"
            }
            Self::PlainReply => {
                "answered with a Map-Reply: the Map-Server has no PubSub, is over a limit, or does not proxy for the site"
            }
            Self::Unauthenticated => "the Map-Server does not authenticate its Map-Notifies",
            Self::NoKey => "the Map-Resolver has no pubsub-key or lisp-sec-key",
        }
    }

    pub fn is_refusal(self) -> bool {
        matches!(self, Self::PolicyDenied | Self::Authentication)
    }
}
