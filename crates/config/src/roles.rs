//! The roles that a daemon can have, and the keys that need one of them.

use super::reader::{Result, Table, Value};
use super::values::choice;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Itr,
    Etr,
    Pitr,
    Petr,
    Rtr,
    MapServer,
}

impl Role {
    /// The roles that keep a map-cache.
    pub const ENCAPSULATING: &[Self] = &[Self::Itr, Self::Pitr, Self::Rtr];
    /// The roles that handle data packets.
    pub const FORWARDING: &[Self] = &[Self::Itr, Self::Etr, Self::Pitr, Self::Petr, Self::Rtr];
    const ALL: [Self; 6] = [
        Self::Itr,
        Self::Etr,
        Self::Pitr,
        Self::Petr,
        Self::Rtr,
        Self::MapServer,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Itr => "itr",
            Self::Etr => "etr",
            Self::Pitr => "pitr",
            Self::Petr => "petr",
            Self::Rtr => "rtr",
            Self::MapServer => "map-server",
        }
    }
}

/// Sorted, and never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Roles(Vec<Role>);

impl Roles {
    pub fn has(&self, role: Role) -> bool {
        self.0.contains(&role)
    }

    pub fn any(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| self.has(*role))
    }

    pub fn names(&self) -> Vec<String> {
        self.0.iter().map(|role| role.name().to_owned()).collect()
    }

    pub fn read(root: &Table) -> Result<Self> {
        root.required_value("roles").map_err(|error| {
            error.fix(
                "put roles = [\"itr\", \"etr\"] above the first [header], or use `waypost init`",
            )
        })?;
        let mut roles = root.filled_list("roles", role)?;
        roles.sort_unstable();
        roles.dedup();
        Ok(Self(roles))
    }

    /// Refuses the keys unless one of the roles that use them is chosen.
    pub fn require_for(&self, table: &Table, keys: &[&'static str], users: &[Role]) -> Result<()> {
        let names: Vec<_> = users
            .iter()
            .map(|role| format!("\"{}\"", role.name()))
            .collect();
        table.only_if(
            self.any(users),
            keys,
            &format!("{} in `roles`", names.join(" or ")),
        )
    }
}

fn role(value: Value) -> Result<Role> {
    choice(&Role::ALL.map(|role| (role.name(), role)))(value).map_err(|error| {
        // What other routers call these.
        match value.text().unwrap_or_default().to_lowercase().as_str() {
            "xtr" | "mn" => error.fix("write both \"itr\" and \"etr\""),
            "pxtr" => error.fix("write both \"pitr\" and \"petr\""),
            "ms" | "mr" | "map-resolver" => error.fix("\"map-server\" is also a Map-Resolver"),
            _ => error,
        }
    })
}
