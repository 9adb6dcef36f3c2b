//! Walks the tables of a file, remembering which keys were asked for so that the rest are errors.
//!
//! This stands in for serde, whose errors quote the value they refuse, and which cannot say that
//! a key is known but useless in the chosen roles.

use std::cell::RefCell;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};
use waypost_toml_file::{Error, Source, suggest};

pub(super) type Result<T> = std::result::Result<T, Error>;

/// A type that a key's value can be read as.
pub(super) trait Setting: Sized {
    fn read(value: Value) -> Result<Self>;
}

pub(super) struct File<'a> {
    pub source: &'a Source,
    /// Relative paths start here.
    pub directory: &'a Path,
}

pub(super) struct Table<'a> {
    file: &'a File<'a>,
    /// The key that holds this table; empty at the top level.
    name: &'static str,
    span: Range<usize>,
    entries: &'a DeTable<'a>,
    known: RefCell<Vec<&'static str>>,
}

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    file: &'a File<'a>,
    pub key: &'static str,
    value: &'a Spanned<DeValue<'a>>,
}

/// Top-level keys that are easily written below a header, where TOML gives them to that table.
const TOP_LEVEL: [&str; 8] = [
    "device",
    "listen",
    "roles",
    "eid-space",
    "xtr-id",
    "site-id",
    "state-dir",
    "control-socket",
];

impl<'a> Table<'a> {
    pub fn root(file: &'a File<'a>, entries: &'a DeTable<'a>) -> Self {
        Self {
            file,
            name: "",
            span: 0..0,
            entries,
            known: RefCell::default(),
        }
    }

    pub fn value(&self, key: &'static str) -> Option<Value<'a>> {
        self.known.borrow_mut().push(key);
        self.entries.get(key).map(|value| Value {
            file: self.file,
            key,
            value,
        })
    }

    pub fn required_value(&self, key: &'static str) -> Result<Value<'a>> {
        self.value(key).ok_or_else(|| {
            // Other routers have longer names, such as `authentication-key` and `eid-prefix`.
            let longer = self
                .unknown_keys()
                .find(|found| found.get_ref().ends_with(&format!("-{key}")));
            if let Some(found) = longer {
                return self
                    .unknown(found.get_ref(), found.span())
                    .fix(format!("did you mean `{key}`?"));
            }
            let misspelt = self
                .unknown_keys()
                .find(|found| suggest(found.get_ref(), [key]).is_some());
            match misspelt {
                Some(found) => self.unknown(found.get_ref(), found.span()),
                None => self
                    .error(format!("`{key}` is missing{}", self.place()))
                    .fix(format!("add `{key} = …`")),
            }
        })
    }

    pub fn get<T: Setting>(&self, key: &'static str) -> Result<Option<T>> {
        self.value(key).map(T::read).transpose()
    }

    pub fn require<T: Setting>(&self, key: &'static str) -> Result<T> {
        T::read(self.required_value(key)?)
    }

    /// Overwrites a default, if the key is there.
    pub fn set<T: Setting>(&self, key: &'static str, field: &mut T) -> Result<()> {
        self.set_with(key, field, T::read)
    }

    pub fn set_with<T>(
        &self,
        key: &'static str,
        field: &mut T,
        read: impl FnOnce(Value<'a>) -> Result<T>,
    ) -> Result<()> {
        if let Some(value) = self.value(key) {
            *field = read(value)?;
        }
        Ok(())
    }

    /// Reads each item of a list, which may be missing or written as its only item.
    pub fn list<T>(
        &self,
        key: &'static str,
        read: impl FnMut(Value<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.value(key)
            .into_iter()
            .flat_map(Value::items)
            .map(read)
            .collect()
    }

    /// Like `list`, where an empty list would be a mistake or would mean "everything".
    pub fn filled_list<T>(
        &self,
        key: &'static str,
        read: impl FnMut(Value<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let items = self.list(key, read)?;
        match self.value(key) {
            Some(value) if items.is_empty() => Err(value
                .error(format!("`{key}` is empty"))
                .fix("list at least one")),
            _ => Ok(items),
        }
    }

    /// Refuses a list that is too long. `noun` says what its items are.
    pub fn at_most<T>(
        &self,
        key: &'static str,
        most: usize,
        noun: &str,
        items: Vec<T>,
    ) -> Result<Vec<T>> {
        if items.len() <= most {
            return Ok(items);
        }
        Err(self
            .error_at(key, format!("more than {most} {noun}"))
            .fix("remove some"))
    }

    /// Reads each `[[key]]`.
    pub fn each<T>(
        &self,
        key: &'static str,
        mut read: impl FnMut(&Table<'a>) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.list(key, |item| item.table(&mut read))
    }

    /// Reads `[key]`, if it is there.
    pub fn section(
        &self,
        key: &'static str,
        read: impl FnOnce(&Table<'a>) -> Result<()>,
    ) -> Result<()> {
        self.value(key).map_or(Ok(()), |value| value.table(read))
    }

    /// Refuses the keys unless they would have an effect, which takes `what`.
    pub fn only_if(&self, effective: bool, keys: &[&'static str], what: &str) -> Result<()> {
        match keys.iter().filter_map(|key| self.value(key)).next() {
            Some(value) if !effective => Err(value
                .error(format!("`{}` has no effect without {what}", value.key))
                .fix(format!("remove it, or add {what}"))),
            _ => Ok(()),
        }
    }

    /// An error at the key if it is there, or else at the table's header.
    pub fn error_at(&self, key: &'static str, message: impl Into<String>) -> Error {
        match self.value(key) {
            Some(value) => value.error(message),
            None => self.error(message),
        }
    }

    pub fn error(&self, message: impl Into<String>) -> Error {
        self.file
            .source
            .error_hiding_value(self.span.clone(), message)
    }

    /// Fails if the table has a key that nothing asked for.
    pub fn finish(&self) -> Result<()> {
        let first = self.unknown_keys().min_by_key(|key| key.span().start);
        first.map_or(Ok(()), |key| Err(self.unknown(key.get_ref(), key.span())))
    }

    fn unknown_keys(&self) -> impl Iterator<Item = &'a Spanned<toml::de::DeString<'a>>> {
        self.entries
            .keys()
            .filter(|key| !self.known.borrow().contains(&&**key.get_ref()))
    }

    fn unknown(&self, key: &str, span: Range<usize>) -> Error {
        let mut known = self.known.borrow().clone();
        known.sort_unstable();
        known.dedup();
        let meant = suggest(key, known.iter().copied());
        // Inside a key's table, a stray word may be the secret itself.
        let named = if self.name.ends_with("key") && meant.is_none() {
            String::new()
        } else {
            format!(" `{key:.40}`")
        };
        let fix = match meant {
            _ if TOP_LEVEL.contains(&key) => "move it above the first [header]".to_owned(),
            _ if self.name == "database" && ["priority", "weight"].contains(&key) => {
                "move it to [[rloc]]: every prefix is registered with all of the RLOCs".to_owned()
            }
            Some(meant) => format!("did you mean `{meant}`?"),
            None => format!("the keys here are {}", known.join(", ")),
        };
        self.file
            .source
            .error_hiding_value(span, format!("unknown key{named}{}", self.place()))
            .fix(fix)
    }

    fn place(&self) -> String {
        if self.name.is_empty() {
            String::new()
        } else {
            format!(" in `{}`", self.name)
        }
    }
}

impl<'a> Value<'a> {
    pub fn toml(self) -> &'a DeValue<'a> {
        self.value.get_ref()
    }

    pub fn error(self, message: impl Into<String>) -> Error {
        self.file.source.error(self.value.span(), message)
    }

    /// The error for a value of the wrong kind. It never quotes the value.
    pub fn expected(self, what: &str, example: &str) -> Error {
        self.error(format!("`{}` must be {what}", self.key))
            .fix(format!("write it like {} = {example}", self.key))
    }

    /// A string without the spaces that copying and pasting leave around it.
    pub fn text(self) -> Option<&'a str> {
        self.toml().as_str().map(str::trim)
    }

    pub fn resolve(self, path: &str) -> PathBuf {
        self.file.directory.join(path)
    }

    pub fn items(self) -> impl Iterator<Item = Value<'a>> {
        let items = self
            .toml()
            .as_array()
            .map_or(std::slice::from_ref(self.value), |array| array);
        items.iter().map(move |value| Value { value, ..self })
    }

    pub fn table<T>(self, read: impl FnOnce(&Table<'a>) -> Result<T>) -> Result<T> {
        let Some(entries) = self.toml().as_table() else {
            let (key, span) = (self.key, self.value.span());
            let fix = if self.toml().is_array() {
                format!("write [{key}] once, with single brackets")
            } else {
                format!("write a [{key}] header, with its keys on the lines below")
            };
            return Err(self
                .file
                .source
                .error_hiding_value(span, format!("`{key}` must be a table"))
                .fix(fix));
        };
        let table = Table {
            file: self.file,
            name: self.key,
            span: self.value.span(),
            entries,
            known: RefCell::default(),
        };
        let value = read(&table)?;
        table.finish().map(|()| value)
    }
}
