//! Bytes on disk to text with plain line endings.

use std::char::REPLACEMENT_CHARACTER;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use crate::Error;

/// Text in which whatever could not be decoded is [`REPLACEMENT_CHARACTER`].
pub(crate) struct Decoded {
    pub text: Zeroizing<String>,
    pub exact: bool,
}

/// Reads a text file of at most `limit` bytes, in any Unicode encoding.
pub fn read_text(path: &Path, limit: u64) -> Result<Zeroizing<String>, Error> {
    let Decoded { text, exact } = decode(&read_bytes(path, limit)?);
    if exact {
        return Ok(text);
    }
    let before = text.split(REPLACEMENT_CHARACTER).next().unwrap_or_default();
    Err(not_unicode(&path.display().to_string(), before))
}

pub(crate) fn read_bytes(path: &Path, limit: u64) -> Result<Zeroizing<Vec<u8>>, Error> {
    let name = path.display().to_string();
    let mut bytes = Zeroizing::new(Vec::new());
    // The size in the metadata says nothing about a pipe or a device, so bound the read itself.
    File::open(path)
        .and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
        .map_err(|cause| unreadable(&name, &cause))?;
    if bytes.len() as u64 > limit {
        return Err(
            Error::in_file(&name, format!("larger than the limit of {limit} bytes"))
                .fix("check that this is the file you meant"),
        );
    }
    Ok(bytes)
}

/// Guessing a code page would silently change the bytes of a secret.
pub(crate) fn not_unicode(name: &str, before: &str) -> Error {
    let line = before.matches('\n').count() + 1;
    Error::on_line(name, line, "this is not UTF-8 or UTF-16 text").fix("save the file as UTF-8")
}

pub(crate) fn decode(bytes: &[u8]) -> Decoded {
    // Without a byte-order mark, the zeros around a first ASCII character give the encoding away.
    let Decoded { text, exact } = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    // Files joined with `cat` have a mark at the start of each part, and DOS ends one with Ctrl-Z.
    let text = Zeroizing::new(
        text.trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}')
            .replace("\r\r\n", "\n")
            .replace("\r\n", "\n")
            .replace('\r', "\n")
            .replace("\n\u{feff}", "\n"),
    );
    Decoded { text, exact }
}

fn unreadable(name: &str, cause: &io::Error) -> Error {
    Error::in_file(name, format!("cannot be read: {cause}")).fix(match cause.kind() {
        io::ErrorKind::PermissionDenied => "run as a user who may read it, or change its group",
        _ => "check the path",
    })
}

fn utf8(bytes: &[u8]) -> Decoded {
    Decoded {
        text: Zeroizing::new(String::from_utf8_lossy(bytes).into_owned()),
        exact: str::from_utf8(bytes).is_ok(),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Decoded {
    let (units, rest) = bytes.as_chunks();
    collect(
        char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok),
        rest,
    )
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Decoded {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest)
}

/// `rest` is a last unit that was cut short.
fn collect(characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> Decoded {
    let mut exact = true;
    let text = characters
        .chain(rest.first().map(|_| None))
        .map(|character| {
            exact &= character.is_some();
            character.unwrap_or(REPLACEMENT_CHARACTER)
        });
    Decoded {
        text: Zeroizing::new(text.collect()),
        exact,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "a = \"é🔑\"\nb = 1\n";

    #[test]
    fn every_unicode_encoding_and_line_ending_gives_the_same_text() {
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let saved = format!("{mark}{}", TEXT.replace('\n', ending));
                let encodings: [Vec<u8>; 5] = [
                    saved.bytes().collect(),
                    saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    saved
                        .chars()
                        .flat_map(|c| u32::from(c).to_le_bytes())
                        .collect(),
                    saved
                        .chars()
                        .flat_map(|c| u32::from(c).to_be_bytes())
                        .collect(),
                ];
                for bytes in encodings {
                    let Decoded { text, exact } = decode(&bytes);
                    assert_eq!((text.as_str(), exact), (TEXT, true), "{bytes:x?}");
                }
            }
        }
    }

    #[test]
    fn a_legacy_code_page_and_truncated_utf16_are_noticed() {
        for bytes in [&b"caf\xe9"[..], b"\xff\xfea\0b", b"\xff\xfea\0\x3d\xd8"] {
            let Decoded { text, exact } = decode(bytes);
            assert!(!exact && text.ends_with(REPLACEMENT_CHARACTER));
        }
    }

    #[test]
    fn an_endless_file_is_refused_at_the_limit() {
        let error = read_text(Path::new("/dev/zero"), 100)
            .unwrap_err()
            .to_string();
        assert!(error.contains("limit of 100 bytes"), "{error}");
    }
}
