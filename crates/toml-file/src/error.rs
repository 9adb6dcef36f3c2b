//! What is wrong with a file, where, and what to do about it.

use std::fmt;

use crate::printable;

#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    file: String,
    line: Option<usize>,
    excerpt: Option<String>,
    message: String,
    fix: Option<String>,
}

impl Error {
    /// An error about the file as a whole.
    pub fn in_file(file: &str, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            file: file.to_owned(),
            line: None,
            excerpt: None,
            message: message.into(),
            fix: None,
        }))
    }

    pub(crate) fn on_line(file: &str, line: usize, message: impl Into<String>) -> Self {
        let mut error = Self::in_file(file, message);
        error.0.line = Some(line);
        error
    }

    pub(crate) fn excerpt(mut self, excerpt: Option<String>) -> Self {
        self.0.excerpt = excerpt;
        self
    }

    /// Says what the user should do.
    #[must_use]
    pub fn fix(mut self, fix: impl Into<String>) -> Self {
        self.0.fix = Some(fix.into());
        self
    }

    /// What is wrong, without the place.
    pub fn message(&self) -> &str {
        &self.0.message
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details {
            file,
            line,
            excerpt,
            message,
            fix,
        } = &*self.0;
        write!(f, "{}", printable(file))?;
        if let Some(line) = line {
            write!(f, ", line {line}")?;
        }
        write!(f, ": {}", printable(message))?;
        if let (Some(line), Some(excerpt)) = (line, excerpt) {
            write!(f, "\n{line:>5} | {}", printable(excerpt))?;
        }
        if let Some(fix) = fix {
            write!(f, "\n  fix: {}", printable(fix))?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}
