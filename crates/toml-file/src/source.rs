//! A decoded file, which turns byte ranges into errors.

use std::ops::Range;
use std::path::Path;

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, Deserializer};
use toml_parser::lexer::TokenKind;
use zeroize::Zeroizing;

use crate::decode::{Decoded, decode, not_unicode, read_bytes};
use crate::{Error, suggest};

/// Room for about 100,000 sites or prefixes.
const MAX_FILE_BYTES: u64 = 16 << 20;
const MAX_EXCERPT_CHARACTERS: usize = 100;

pub struct Source {
    name: String,
    text: Zeroizing<String>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::from_bytes(
            &path.display().to_string(),
            &read_bytes(path, MAX_FILE_BYTES)?,
        )
    }

    /// Comments may be in any code page, since nothing reads them.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let Decoded { text, exact } = decode(bytes);
        if !exact && let Some(offset) = undecoded_outside_comments(&text) {
            return Err(not_unicode(name, &text[..offset]));
        }
        Ok(Self {
            name: name.to_owned(),
            text,
        })
    }

    /// Whether `key` is set in any table.
    pub fn has_key(&self, key: &str) -> bool {
        let mut tokens = toml_parser::Source::new(&self.text).lex();
        tokens.any(|token| self.text[token.span().start()..token.span().end()] == *key)
    }

    /// The file's tables, with the place of every key and value.
    pub fn parse(&self) -> Result<Spanned<DeTable<'_>>, Error> {
        DeTable::parse(&self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let fix = syntax_fix(error.message(), self.line_at(span.start).1);
            self.error_hiding_value(span, error.message()).fix(fix)
        })
    }

    /// For files that hold no secret: serde quotes the value that it refuses.
    pub fn deserialize<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Error> {
        T::deserialize(Deserializer::from(self.parse()?)).map_err(|cause| {
            let error = self.error(cause.span().unwrap_or_default(), cause.message());
            // "unknown field `a`, expected one of `b`, `c`"
            let mut names = cause.message().split('`').skip(1).step_by(2);
            let unknown = names
                .next()
                .filter(|_| cause.message().starts_with("unknown"));
            match unknown.and_then(|word| suggest(word, names)) {
                Some(meant) => error.fix(format!("did you mean `{meant}`?")),
                None => error,
            }
        })
    }

    /// An error about a value whose key is known, so that its line may be shown.
    pub fn error(&self, span: Range<usize>, message: impl Into<String>) -> Error {
        self.error_with_excerpt(span.start, message.into(), true)
    }

    /// An error on a line that is not understood, where any value might be a secret.
    pub fn error_hiding_value(&self, span: Range<usize>, message: impl Into<String>) -> Error {
        self.error_with_excerpt(span.start, message.into(), false)
    }

    fn error_with_excerpt(&self, offset: usize, message: String, show_value: bool) -> Error {
        let (before, line) = self.line_at(offset);
        // After a multi-line string has opened, any line might be the inside of one.
        let in_string = before.contains("\"\"\"") || before.contains("'''");
        Error::on_line(&self.name, before.matches('\n').count() + 1, message)
            .excerpt(excerpt(line, show_value).filter(|_| !in_string))
    }

    /// The text before the line that holds `offset`, and that line.
    fn line_at(&self, offset: usize) -> (&str, &str) {
        let offset = self
            .text
            .floor_char_boundary(offset.min(self.text.trim_end().len()));
        let start = self.text[..offset]
            .rfind('\n')
            .map_or(0, |newline| newline + 1);
        let (before, rest) = self.text.split_at(start);
        (before, rest.lines().next().unwrap_or_default())
    }
}

fn undecoded_outside_comments(text: &str) -> Option<usize> {
    let tokens = toml_parser::Source::new(text).lex();
    tokens
        .filter(|token| token.kind() != TokenKind::Comment)
        .find_map(|token| {
            let (start, end) = (token.span().start(), token.span().end());
            Some(start + text[start..end].find(char::REPLACEMENT_CHARACTER)?)
        })
}

/// The part of a line that is certain to hold no secret: a header, or a key with a simple value.
/// Comments and inline tables are never shown.
fn excerpt(line: &str, show_value: bool) -> Option<String> {
    let is_name = |text: &str| {
        (1..=40).contains(&text.len())
            && text
                .chars()
                .all(|c| c.is_ascii_alphabetic() || "-_.".contains(c))
    };
    let line = line.split('#').next()?.trim();
    if line.starts_with('[') {
        return is_name(line.trim_matches(['[', ']', ' '])).then(|| line.to_owned());
    }
    let (key, value) = line.split_once('=')?;
    let (key, value) = (key.trim(), value.trim());
    // Base64 ends in `=`, so a secret pasted on a line of its own looks like a key.
    if !is_name(key) || value.trim_matches('=').is_empty() {
        return None;
    }
    let guarded = ["key", "secret"]
        .iter()
        .any(|word| key.to_lowercase().contains(word));
    let simple = !value.contains(['{', '=']) && value.chars().count() <= MAX_EXCERPT_CHARACTERS;
    Some(format!(
        "{key} = {}",
        if show_value && simple && !guarded {
            value
        } else {
            "…"
        }
    ))
}

fn syntax_fix(message: &str, line: &str) -> &'static str {
    let line = line
        .split('#')
        .next()
        .unwrap_or_default()
        .trim_matches([' ', '\t']);
    let value = line.split_once('=').map(|(_, value)| value.trim());
    if line.contains(['“', '”', '‘', '’']) {
        "replace the curly quotes with plain ones (\")"
    } else if line.contains(['\u{a0}', '\u{200b}', '\u{3000}']) {
        "the line holds a no-break or invisible space; type it again"
    } else if message.contains("duplicate") {
        "give each key once; a table that repeats has double brackets, as in [[name]]"
    } else if message.contains("escape") {
        "double each backslash, or put the text in single quotes"
    } else if line.starts_with("```") {
        "remove the ``` lines that came along with the pasted text"
    } else if line.starts_with([';', '!']) || line.starts_with("//") {
        "comments start with #"
    } else if line.matches('"').count() % 2 == 1 {
        "close the quotes"
    } else if value.is_some_and(|value| ["true", "false"].contains(&&*value.to_lowercase())) {
        "write true or false in lower case"
    } else if value.is_some_and(|value| !value.contains(['"', '\''])) {
        "put text, addresses and durations in quotes, as in \"30s\""
    } else if value.is_none() && !line.starts_with('[') {
        "write settings as key = value, and close every bracket on the lines above"
    } else {
        "check the quotes, commas and brackets here and on the line above"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Example {
        routers: u8,
    }

    fn read(text: &str) -> Result<u8, String> {
        let source = Source::from_bytes("f.toml", text.as_bytes()).unwrap();
        source
            .deserialize()
            .map(|Example { routers }| routers)
            .map_err(|error| error.to_string())
    }

    #[test]
    fn a_misspelt_key_gets_its_line_and_a_suggestion() {
        assert_eq!(read("routers = 2"), Ok(2));
        assert_eq!(
            read("\nruoters = 2 # two").unwrap_err(),
            "f.toml, line 2: unknown field `ruoters`, expected `routers`\n    2 | ruoters = 2\n  \
             fix: did you mean `routers`?"
        );
    }

    #[test]
    fn a_syntax_error_never_shows_a_value() {
        for text in [
            "secret = hunter",
            "sekret = \"hunter",
            "key = { secret = \"hunter\" ",
            "key = { secret = \"a\"hunter\" }",
            "hunter",
            "hunter==",
            "secret = \"\"\"\nhunter = \\q\n\"\"\"",
            "a = = # hunter",
            "[[site]] secret = \"hunter\"",
        ] {
            let error = read(text).unwrap_err();
            assert!(
                error.contains(", line ") && !error.contains("hunter"),
                "{error}"
            );
        }
    }

    #[test]
    fn a_legacy_code_page_passes_in_comments_and_nowhere_else() {
        let read = |bytes| Source::from_bytes("f", bytes).map_err(|error| error.to_string());
        assert!(
            read(b"# caf\xe9\r\na = 1 # \x95\x5c\r\n")
                .unwrap()
                .parse()
                .is_ok()
        );
        for bytes in [
            &b"# \xe9\nb = \"#caf\xe9\""[..],
            b"b = '''\n# \xe9'''",
            b"\n\xe9 = 1",
        ] {
            let error = read(bytes).err().unwrap();
            assert!(
                error.contains("line 2") && error.contains("as UTF-8"),
                "{error}"
            );
        }
    }

    #[test]
    fn common_slips_get_their_fix() {
        for (text, fix) in [
            ("a = 192.0.2.1", "in quotes"),
            ("a = “b”", "curly"),
            ("a = True", "lower case"),
            ("[a]\n[a]", "double brackets"),
            ("```toml", "remove the ```"),
            ("; note", "start with #"),
        ] {
            let error = read(text).unwrap_err();
            assert!(error.contains(fix), "{error}");
        }
    }
}
