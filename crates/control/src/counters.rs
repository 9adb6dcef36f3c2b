//! What the control plane counts: messages, and each reason for not acting on one.

/// Declares an enum whose variants have stable names, for counters, metrics and logs.
macro_rules! named {
    ($(#[$doc:meta])* $kind:ident { $($(#[$about:meta])* $variant:ident = $name:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
        pub enum $kind {
            $($(#[$about])* #[serde(rename = $name)] $variant,)*
        }

        impl $kind {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

named! {
    /// Control traffic, counted as it happens.
    Counter {
        Received = "messages-received",
        Sent = "messages-sent",
        RequestsSent = "map-requests-sent",
        RequestsForwarded = "map-requests-forwarded",
        RepliesSent = "map-replies-sent",
        RegistersSent = "map-registers-sent",
        RegistersAccepted = "map-registers-accepted",
        PublicationsSent = "publications-sent",
        PublicationsApplied = "publications-applied",
        Retransmissions = "retransmissions",
        Evictions = "evictions",
        ProbesSent = "probes-sent",
        SmrsSent = "smrs-sent",
        /// Map-Requests that only test whether a Map-Resolver is alive.
        KeepalivesSent = "keepalives-sent",
        /// Map-Requests and Map-Registers that a full table let go while they could still be answered.
        RequestsForgotten = "requests-forgotten",
        InfoRequestsSent = "info-requests-sent",
        InfoRepliesSent = "info-replies-sent",
        RegistersRelayed = "map-registers-relayed",
        /// Times that this router began to use a relay, took another, or ceased to use one.
        RelayChanges = "relay-changes",
        /// Old nonces and one-time keys dropped from a full table. A replay of one would now pass.
        NoncesForgotten = "nonces-forgotten",
        /// Map-Notifies outside any subscription, such as move notices, that are sent only once
        /// because the table of retransmissions is full.
        NoticesUnkept = "notices-unkept",
        /// Map-Notifies that asked an ETR to register again, because the Map-Server had started.
        RestartNoticesSent = "restart-notices-sent",
        /// Registered records that had more locators than a mapping can hold, and lost the rest.
        RecordsTruncated = "records-truncated",
    }
}

named! {
    /// Why a message, or one of its records, was not acted on.
    Reject {
        Malformed = "malformed",
        /// A message for a role that this router does not have.
        WrongRole = "wrong-role",
        /// An EID or locator that is not an IP address.
        UnsupportedAddress = "unsupported-address",
        /// No key verifies the MAC or unwraps the one-time key.
        AuthFailure = "auth-failure",
        Replay = "replay",
        /// An answer to nothing that was asked, or a publication outside every subscription.
        Unsolicited = "unsolicited",
        /// A record beyond what LISP-SEC authorizes.
        Overclaim = "overclaim",
        /// A registration outside the site's prefixes.
        NotInSite = "not-in-site",
        PolicyDenied = "policy-denied",
        OtkReused = "otk-reused",
        /// None of the ITR-RLOCs can be answered.
        NoReturnAddress = "no-return-address",
        RateLimited = "rate-limited",
        /// A Map-Register came to a relay from another address than its sender's.
        WrongSource = "wrong-source",
        BindingsFull = "bindings-full",
        CacheFull = "cache-full",
        RequestsFull = "requests-full",
        RegistrationsFull = "registrations-full",
        SubscriptionsFull = "subscriptions-full",
        DynamicEidsFull = "dynamic-eids-full",
        /// A sender that the ETR has no room to remember, or to solicit.
        CorrespondentsFull = "correspondents-full",
    }
}

#[derive(Clone, Debug)]
pub struct Counters {
    counted: [u64; Counter::ALL.len()],
    rejected: [u64; Reject::ALL.len()],
}

impl Default for Counters {
    fn default() -> Self {
        Self {
            counted: [0; Counter::ALL.len()],
            rejected: [0; Reject::ALL.len()],
        }
    }
}

impl Counters {
    pub fn get(&self, counter: Counter) -> u64 {
        self.counted[counter as usize]
    }

    pub fn rejected(&self, reason: Reject) -> u64 {
        self.rejected[reason as usize]
    }

    pub(crate) fn count(&mut self, counter: Counter) {
        self.counted[counter as usize] += 1;
    }

    pub(crate) fn reject(&mut self, reason: Reject) {
        self.rejected[reason as usize] += 1;
    }
}
