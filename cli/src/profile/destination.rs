//! A file that is opened before the run, so that a bad path wastes none, and replaced after it.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::Context;

use crate::output;

pub struct Destination<'a> {
    path: &'a Path,
    file: File,
}

impl<'a> Destination<'a> {
    pub fn open(path: &'a Path) -> anyhow::Result<Self> {
        let file = File::options().append(true).create(true).open(path);
        Ok(Self { path, file: file.with_context(|| Self::failure(path))? })
    }

    pub fn save(mut self, contents: anyhow::Result<Vec<u8>>) -> anyhow::Result<()> {
        let saved = contents.and_then(|contents| {
            // `/dev/stdout` may be a file that holds the program's own output.
            let is_stream = ["/dev/stdout", "/dev/stderr", "/dev/fd"];
            if self.file.metadata()?.is_file()
                && !is_stream.iter().any(|it| self.path.starts_with(it))
            {
                self.file.set_len(0)?;
            }
            Ok(self.file.write_all(&contents)?)
        });
        saved.with_context(|| Self::failure(self.path))
    }

    fn failure(path: &Path) -> String {
        format!("cannot write {}", output::escape(path))
    }
}
