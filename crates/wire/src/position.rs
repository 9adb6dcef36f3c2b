//! The coordinates in a Geo-Coordinates LCAF (RFC 8060 §4.3).

use std::fmt;

use crate::address::{AFI_DISTINGUISHED_NAME, AFI_LCAF};
use crate::reader::Reader;

/// Set in the degrees for north and for east.
const POSITIVE: u16 = 0x8000;
const NO_ALTITUDE: i32 = i32::MAX;

/// The lengths of the longer layout that lispers.net sends under the same type: with no address
/// after it, an IPv4 one, or an IPv6 one. RFC 8060's would be 14, 18 or 30.
const LONGER_LAYOUT: [usize; 3] = [22, 26, 38];
const NORTH: u8 = 0x40;
const EAST: u8 = 0x20;
const HAS_ALTITUDE: u8 = 0x10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// In seconds of arc, north of the equator.
    pub latitude: i32,
    /// In seconds of arc, east of the prime meridian.
    pub longitude: i32,
    /// In metres above the sea.
    pub altitude: Option<i32>,
}

impl Position {
    /// `reader` holds the LCAF's body and nothing more.
    pub(crate) fn read(reader: &mut Reader) -> Option<Self> {
        // RFC 8060's layout can have those lengths too, with a name or an LCAF as its address.
        let afi = reader.rest().get(12..14)?;
        let is_nested = [AFI_DISTINGUISHED_NAME, AFI_LCAF]
            .iter()
            .any(|nested| nested.to_be_bytes() == afi);
        let is_longer = LONGER_LAYOUT.contains(&reader.rest().len()) && !is_nested;
        let mut word = || reader.array::<4>("position").ok();
        if is_longer {
            let [flags, ..] = word()?;
            let angle = |[degrees, a, b, c]: [u8; 4], sign: u8| {
                let seconds = i32::from_be_bytes([0, a, b, c]) / 1000;
                signed(degrees.into(), seconds, flags & sign != 0)
            };
            let position = Self {
                latitude: angle(word()?, NORTH),
                longitude: angle(word()?, EAST),
                altitude: Some(i32::from_be_bytes(word()?)).filter(|_| flags & HAS_ALTITUDE != 0),
            };
            // A radius follows, which we do not keep.
            return word().map(|_| position);
        }
        let angle = |[high, low, minutes, seconds]: [u8; 4]| {
            let degrees = u16::from_be_bytes([high, low]);
            let seconds = 60 * i32::from(minutes) + i32::from(seconds);
            signed(degrees & !POSITIVE, seconds, degrees & POSITIVE != 0)
        };
        Some(Self {
            latitude: angle(word()?),
            longitude: angle(word()?),
            altitude: Some(i32::from_be_bytes(word()?)).filter(|&metres| metres != NO_ALTITUDE),
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        for angle in [self.latitude, self.longitude] {
            let seconds = angle.unsigned_abs();
            let sign = if angle < 0 { 0 } else { POSITIVE };
            out.extend(((seconds / 3600) as u16 | sign).to_be_bytes());
            out.extend([(seconds / 60 % 60) as u8, (seconds % 60) as u8]);
        }
        out.extend(self.altitude.unwrap_or(NO_ALTITUDE).to_be_bytes());
    }
}

fn signed(degrees: u16, seconds: i32, positive: bool) -> i32 {
    let angle = 3600 * i32::from(degrees) + seconds;
    if positive { angle } else { -angle }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let degrees = |seconds: i32| f64::from(seconds).abs() / 3600.0;
        let (latitude, longitude) = (degrees(self.latitude), degrees(self.longitude));
        let north = if self.latitude < 0 { 'S' } else { 'N' };
        let east = if self.longitude < 0 { 'W' } else { 'E' };
        write!(f, "{latitude:.4}{north} {longitude:.4}{east}")?;
        self.altitude
            .map_or(Ok(()), |metres| write!(f, " {metres}m"))
    }
}
