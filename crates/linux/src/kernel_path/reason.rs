//! Why a mapping's packets go by the TUN path, on a router that has the kernel path.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    /// The kernel path as a whole is not running.
    Unavailable,
    Idle,
    NoLocator,
    NoAnswer,
    Underlay,
    LispHeader,
    Nat,
    HashPolicy,
    SmallMtu,
    SharedAddresses,
    RpFilter,
    Full,
    TooManyLocators,
}

impl Reason {
    pub fn text(self) -> &'static str {
        match self {
            Self::Unavailable => "the kernel path is not running",
            Self::Idle => "no packet has needed it lately",
            Self::NoLocator => "it has no usable locator",
            Self::NoAnswer => "a locator does not answer on UDP 4790",
            Self::Underlay => {
                "the kernel's route to a locator is missing, failing or in the tunnel"
            }
            Self::LispHeader => {
                "echo-nonce, locator-status bits and map-versions need the LISP header"
            }
            Self::Nat => "NAT traversal needs the daemon to see each packet",
            Self::TooManyLocators => "as many locators are probed for VXLAN-GPE as may be",
            Self::HashPolicy => "the kernel would share flows among the locators by address alone",
            Self::SmallMtu => "the path has no room for packets of 1280 bytes",
            Self::SharedAddresses => {
                "the kernel cannot send \"too big\" to a tenant whose addresses another has too"
            }
            Self::RpFilter => "rp_filter on the tenant's link would drop its packets",
            Self::Full => "the kernel has as many routes as it may",
        }
    }

    /// What the operator can do, where that is anything.
    pub fn fix(self) -> Option<&'static str> {
        Some(match self {
            Self::NoAnswer => {
                "if that router has `encapsulation = \"vxlan-gpe\"` too, allow UDP 4790 both ways; \
                 `waypost show map-cache` has the locators"
            }
            Self::LispHeader => "turn them off under [data-header]",
            Self::HashPolicy => {
                "sysctl -w net.ipv4.fib_multipath_hash_policy=1 net.ipv6.fib_multipath_hash_policy=1"
            }
            Self::SharedAddresses => {
                "make the uplinks' MTU 56 bytes larger than that of the tenant's links and hosts"
            }
            Self::RpFilter => {
                "if a firewall checks that link's sources, run the command that `waypost doctor` \
                 prints for its rp_filter, which keeps the filter on the other links"
            }
            _ => return None,
        })
    }
}
