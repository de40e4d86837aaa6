//! Credentials or invitations for a list of names, each in a file of its own in one folder.

use std::collections::HashSet;
use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use aws_lc_rs::digest::{SHA256, digest};
use rekey_admin::credentials::IssuedFiles;
use rekey_admin::{ClientError, MAX_BATCH_NAMES};
use rekey_wire::MemberName;
use serde_json::json;
use tempfile::NamedTempFile;
use zeroize::Zeroizing;

use super::args::Recipients;
use crate::cli::output::Output;
use crate::failure::Failure;

/// Leaves room, within a file system's 255 bytes, for a hash and the ending.
const MAX_STEM_BYTES: usize = 200;

/// `kind` is also the ending of the files' names.
pub async fn fill(
    recipients: &Recipients,
    kind: &str,
    issue: impl AsyncFn(Vec<String>) -> Result<IssuedFiles, ClientError>,
    output: Output,
) -> Result<(), Failure> {
    let folder = &recipients.out;
    if folder == Path::new("-") {
        return Err(Failure::input("with --from, --out must name a folder"));
    }
    let list = recipients.from.as_deref().expect("clap requires it");
    let (names, mut seen) = (recipients.list.read(list)?, HashSet::new());
    let path_of = |name: &MemberName| folder.join(format!("{}.{kind}", file_stem(name.as_str())));
    let (existing, wanted): (Vec<_>, Vec<_>) = names
        .iter()
        .filter(|name| seen.insert(*name))
        .partition(|name| path_of(name).symlink_metadata().is_ok());
    if let Some(name) = existing.first().filter(|_| !recipients.skip_existing) {
        return Err(Failure::input(format!(
            "{}: it exists already, and is never overwritten; --skip-existing leaves out the {} names that have a file",
            path_of(name).display(),
            existing.len()
        )));
    }
    // First, so that nothing is issued that has nowhere to go.
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.and_then(|()| draft(folder))
        .map_err(|cause| Failure::input(format!("{}: {cause}", folder.display())))?;

    let mut written = Vec::new();
    for part in wanted.chunks(MAX_BATCH_NAMES) {
        let done = written.len();
        let broke_off = |cause: &dyn std::fmt::Display| {
            Failure::failed(format!(
                "{cause} (at least {done} files were written; repeat the command with --skip-existing)"
            ))
        };
        let issued = issue(part.iter().map(ToString::to_string).collect()).await;
        let IssuedFiles { expires, files } = issued.map_err(|cause| match done {
            0 => cause.into(),
            _ => broke_off(&cause),
        })?;
        let paths: Vec<_> = part.iter().map(|name| path_of(name)).collect();
        write_all(folder, &paths, &Zeroizing::new(files)).map_err(|cause| {
            broke_off(&format!("cannot write in {}: {cause}", folder.display()))
        })?;
        written.extend(part.iter().zip(paths).map(|(name, path)| {
            json!({ "name": name.as_str(), "file": path.to_string_lossy(), "expires": expires })
        }));
    }
    let (count, skipped) = (written.len(), existing.len());
    output.show(
        &json!({ "written": written, "skipped": skipped }),
        |_, out| {
            write!(out, "wrote {count} {kind}s to {}", folder.display())?;
            match skipped {
                0 => writeln!(out),
                _ => writeln!(out, ", and left out {skipped} names that have one"),
            }
        },
    )
}

/// No file has its name before it is whole on the disk. One sync serves them all.
fn write_all(folder: &Path, paths: &[impl AsRef<Path>], texts: &[String]) -> io::Result<()> {
    let drafts = texts.iter().map(|text| {
        let draft = draft(folder)?;
        draft.as_file().write_all(text.as_bytes())?;
        Ok(draft.into_temp_path())
    });
    let (drafts, folder) = (drafts.collect::<io::Result<Vec<_>>>()?, File::open(folder)?);
    rustix::fs::syncfs(&folder)?;
    for (draft, path) in drafts.into_iter().zip(paths) {
        draft.persist_noclobber(path)?;
    }
    folder.sync_all()
}

fn draft(folder: &Path) -> io::Result<NamedTempFile> {
    // The library's message would name the draft, which means nothing to the user.
    Ok(NamedTempFile::new_in(folder).map_err(|error| error.kind())?)
}

/// A name is any text. What could lead out of the folder, hide the file, pass for a flag or mean
/// something to a shell is written as `%XX`. No two names share a stem.
fn file_stem(name: &str) -> String {
    let mut stem = String::new();
    for (place, letter) in name.char_indices() {
        if letter.is_alphanumeric() || "_@+".contains(letter) || place > 0 && ".-".contains(letter)
        {
            stem.push(letter);
        } else {
            let bytes = name[place..][..letter.len_utf8()].bytes();
            stem.extend(bytes.map(|byte| format!("%{byte:02X}")));
        }
    }
    if stem.len() > MAX_STEM_BYTES {
        while stem.len() > MAX_STEM_BYTES {
            stem.pop();
        }
        let hash = digest(&SHA256, name.as_bytes());
        stem += &format!("~{}", hex::encode(&hash.as_ref()[..16]));
    }
    stem
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn stem_is_one_plain_file_name_and_no_other_names(
            start in "(\\PC{0,250})?", ends in [r"[./%2F~é -]{1,3}", r"[./%2F~é -]{1,3}"]
        ) {
            let [one, other] = ends.each_ref().map(|end| file_stem(&format!("{start}{end}")));
            prop_assert!(one.len() + ".credential".len() <= 255);
            prop_assert!(!one.contains(['/', ' ']) && !one.starts_with(['.', '-']));
            prop_assert_eq!(one == other, ends[0] == ends[1]);
        }
    }
}
