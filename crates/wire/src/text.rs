//! Serde for values that people read as text.

/// Serializes `$type` through `Display` and `FromStr` in human-readable formats, and as `$compact`
/// in the others. `Debug` prints the same text.
macro_rules! as_text {
    ($type:ty, $compact:ty, $pack:expr, $unpack:expr) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    return serializer.collect_str(self);
                }
                let pack: fn($type) -> $compact = $pack;
                serde::Serialize::serialize(&pack(*self), serializer)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                if deserializer.is_human_readable() {
                    let text: String = serde::Deserialize::deserialize(deserializer)?;
                    return text.parse().map_err(serde::de::Error::custom);
                }
                let unpack: fn($compact) -> $type = $unpack;
                serde::Deserialize::deserialize(deserializer).map(unpack)
            }
        }

        impl std::fmt::Debug for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }
    };
}

pub(crate) use as_text;
