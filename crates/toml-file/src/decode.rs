//! Bytes on disk to text with plain line endings.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use zeroize::Zeroizing;

use crate::Error;

/// Reads a text file of at most `limit` bytes, in any Unicode encoding.
pub fn read_text(path: &Path, limit: u64) -> Result<Zeroizing<String>, Error> {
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
    decode(&name, &bytes)
}

fn unreadable(name: &str, cause: &io::Error) -> Error {
    Error::in_file(name, format!("cannot be read: {cause}")).fix(match cause.kind() {
        io::ErrorKind::PermissionDenied => "run as a user who may read it, or change its group",
        _ => "check the path",
    })
}

pub(crate) fn decode(name: &str, bytes: &[u8]) -> Result<Zeroizing<String>, Error> {
    // Without a byte-order mark, the zeros around a first ASCII character give the encoding away.
    let decoded = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    };
    let Decoded { text, complete } = decoded;
    // Files joined with `cat` have a mark at the start of each part, and DOS ends one with Ctrl-Z.
    let text = Zeroizing::new(
        text.trim_start_matches('\u{feff}')
            .trim_end_matches('\u{1a}')
            .replace("\r\r\n", "\n")
            .replace("\r\n", "\n")
            .replace('\r', "\n")
            .replace("\n\u{feff}", "\n"),
    );
    if complete {
        return Ok(text);
    }
    // Guessing a code page would silently change the bytes of a secret.
    let line = text.matches('\n').count() + 1;
    Err(
        Error::on_line(name, line, "this is not UTF-8 or UTF-16 text")
            .fix("save the file as UTF-8"),
    )
}

/// The text up to the first fault, if there is one.
struct Decoded {
    text: Zeroizing<String>,
    complete: bool,
}

fn utf8(bytes: &[u8]) -> Decoded {
    let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    Decoded {
        text: Zeroizing::new(valid.to_owned()),
        complete: valid.len() == bytes.len(),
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

fn collect(characters: impl Iterator<Item = Option<char>>, rest: &[u8]) -> Decoded {
    let mut complete = rest.is_empty();
    let valid = characters.map_while(|character| {
        complete &= character.is_some();
        character
    });
    Decoded {
        text: Zeroizing::new(valid.collect()),
        complete,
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
                    assert_eq!(*decode("f", &bytes).unwrap(), TEXT, "{bytes:x?}");
                }
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode("f", b"a = 1\r\nb = \"caf\xe9\"\r\n")
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("line 2") && error.contains("save the file as UTF-8"),
            "{error}"
        );
    }

    #[test]
    fn truncated_utf16_is_refused() {
        assert!(decode("f", b"\xff\xfea\0b").is_err());
        assert!(decode("f", b"\xff\xfea\0\x3d\xd8").is_err());
    }

    #[test]
    fn an_endless_file_is_refused_at_the_limit() {
        let error = read_text(Path::new("/dev/zero"), 100)
            .unwrap_err()
            .to_string();
        assert!(error.contains("limit of 100 bytes"), "{error}");
    }
}
