//! The names that a `cmdspecial` gets in `FILES` and `FILES_LIST`.

use crate::model::Bytes;
use std::io::{self, Write};

/// The kernel refuses an environment string of 128 KiB.
pub const LONGEST_FILES: usize = 120 << 10;

/// Goes before a command whose `FILES` is longer, to set it in the shell alone.
pub const READ_FILES: &[u8] =
    br#"unset FILES; FILES=$(command -p tr '\000' : < "$FILES_LIST") || exit; FILES=${FILES%:}; "#;

/// The contents of the file that `FILES_LIST` names.
pub fn files_list(files: &[&[u8]]) -> Vec<u8> {
    files.iter().flat_map(|file| file.iter().copied().chain([0])).collect()
}

/// Its file lasts as long as it does.
pub struct FileList {
    exported: Option<Vec<u8>>,
    file: io::Result<(tempfile::TempPath, Bytes)>,
}

impl FileList {
    pub fn new(files: &[&[u8]]) -> Self {
        let write = || {
            let mut file = tempfile::Builder::new().prefix("rdist").tempfile()?;
            file.write_all(&files_list(files))?;
            let name = file.path().to_owned().into();
            Ok((file.into_temp_path(), name))
        };
        let exported = Some(files.join(&b':')).filter(|joined| joined.len() <= LONGEST_FILES);
        Self { exported, file: write() }
    }

    /// Why there is no file, if there is none.
    pub fn fault(&self) -> Option<&io::Error> {
        self.file.as_ref().err()
    }

    /// Shell text to put before the command.
    pub fn preamble(&self) -> &'static [u8] {
        if self.exported.is_some() { b"" } else { READ_FILES }
    }

    pub fn variables(&self) -> [(&'static str, Option<&[u8]>); 2] {
        let name = self.file.as_ref().ok().map(|(_, name)| &name[..]);
        [("FILES", self.exported.as_deref()), ("FILES_LIST", name)]
    }
}
